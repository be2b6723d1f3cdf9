# @package _global_
# What both ends send, for the paper's receivers with a known number of paths.
scheme:
  design:
    learn: [downlink_precoder, downlink_pilots, uplink_precoder, uplink_pilots]
  known_count: true
baselines:
  orthogonal:
    design:
      pilots: orthogonal
    known_count: ${scheme.known_count}
  adaptive:
    model:
      _target_: torchce.AdaptiveEstimator
    known_count: ${scheme.known_count}
num_paths: 5
snr_db: [-15, -10, -5]
test:
  snr_db: -10
rates:
  phases: 0.1
# A link whose paths nearly coincide gives ESPRIT a huge gradient.
clip: 1.0
steps: 300
validate_every: 100
