# @package _global_
# Every part of the full-aperture scheme at once, on the links of a file, a quarter held out.
scheme:
  design:
    receiver: full_aperture
    learn:
      - downlink_precoder
      - downlink_pilots
      - ud_combiner
      - threshold
      - uplink_precoder
      - uplink_pilots
      - bs_combiner
baselines:
  adaptive:
    model:
      _target_: torchce.AdaptiveEstimator
    known_count: ${scheme.known_count}
channel:
  file: sample
  test_share: 0.25
  # A few hundred links leave most directions unseen, and the beams would learn to ignore those.
  turn_arrays: true
snr_db: [-25, -20, -15]
test:
  snr_db: -20
rates:
  threshold: 0.01
steps: 300
validate_every: 100
