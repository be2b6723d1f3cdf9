# @package _global_
# Hydra writes no logs or folders of its own: everything goes into `out`.
defaults:
  - override /hydra/job_logging: none
  - override /hydra/hydra_logging: none
  - _self_

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${out}
    subdir: ${hydra.job.num}
  job:
    chdir: false
    config:
      override_dirname:
        # A job that is named after its arguments must find its folder again.
        exclude_keys: [overwrite, resume]
  callbacks:
    claim:
      _target_: torchce.study.runs.jobs.ClaimSweep
