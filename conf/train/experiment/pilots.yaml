# @package _global_
# What both ends send, for the paper's receivers with a known number of paths.
estimator:
  design:
    learn: [downlink_precoder, downlink_pilots, uplink_precoder, uplink_pilots]
  known_count: true
baselines:
  orthogonal:
    design:
      pilots: orthogonal
    known_count: ${estimator.known_count}
num_paths: 5
snr_db: [-15, -10, -5]
test:
  snr_db: -10
steps: 400
validate_every: 100
