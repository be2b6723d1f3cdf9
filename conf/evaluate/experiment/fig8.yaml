# @package _global_
# Spectral efficiency against SNR with two streams, for 3 and 5 paths.
estimators: [perfect, closed_loop, swomp, omp]
metrics: [spectral_efficiency]
num_paths: [3, 5]
# The channels differ far more than the schemes do, so every scheme runs on all of them.
trials: 96
schemes:
  # The beamformer pools subcarriers, so OMP needs more of them here than for its NMSE.
  omp: {model: {subcarriers: 32}}
