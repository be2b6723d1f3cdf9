# @package _global_
# Overhead, feedback, storage and received SNR, with measured run time beside them.
estimators: [closed_loop, swomp, omp]
metrics: [cost]
snr_db: 0
trials: 256
schemes:
  swomp: {trials: 16}
  omp: {trials: 16}
