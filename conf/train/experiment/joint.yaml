# @package _global_
# Every part of the full-aperture scheme at once, in the setting of `combiner`.
defaults:
  - combiner
  - _self_

scheme:
  design:
    learn:
      - downlink_precoder
      - downlink_pilots
      - ud_combiner
      - threshold
      - uplink_precoder
      - uplink_pilots
      - bs_combiner
rates:
  threshold: 0.01
steps: 200
batch_size: 16
validate_every: 50
