# @package _global_
# A sweep as a Slurm job array. Needs the submitit extra.
defaults:
  - override /hydra/launcher: submitit_slurm
  - _self_

hydra:
  mode: MULTIRUN
  launcher:
    name: torchce
    partition: null
    timeout_min: 240
    # A task for each process of a training run.
    nodes: ${oc.select:nodes,1}
    tasks_per_node: ${oc.select:processes,1}
    cpus_per_task: 2
    gpus_per_node: null
    mem_gb: 8
    max_num_timeout: 3
