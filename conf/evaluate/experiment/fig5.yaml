# @package _global_
# NMSE against SNR at 132 training symbols, for 3 and 5 paths.
estimators: [closed_loop, known_count, random_uplink, swomp, omp]
num_paths: [3, 5]
trials: 384
schemes:
  swomp: {trials: 32}
  # OMP treats subcarriers apart, so a few of them estimate its NMSE.
  omp: {trials: 32, model: {subcarriers: 4}}
