# @package _global_
# Submitit on this machine, to try a sweep before it goes to Slurm. Needs the submitit extra.
defaults:
  - override /hydra/launcher: submitit_local
  - _self_

hydra:
  mode: MULTIRUN
  launcher:
    timeout_min: 1440
