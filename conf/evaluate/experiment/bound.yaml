# @package _global_
# How far each scheme is from the Cramér-Rao bound of all its own training.
estimators:
  - known_count
  - bound
  - full_aperture_known_count
  - full_aperture_bound
  - nomp
  - nomp_bound
  - adaptive
  - adaptive_bound
metrics: [nmse, parameters]
system: {feedback_bits: null}
snr_db: [0, 10, 20, 30]
trials: 256
