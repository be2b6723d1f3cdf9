# @package _global_
# A sweep's jobs side by side on this machine. Needs the joblib extra.
defaults:
  - override /hydra/launcher: joblib
  - _self_

hydra:
  mode: MULTIRUN
  launcher:
    n_jobs: -1
