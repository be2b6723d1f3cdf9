# @package _global_
# The gain and phase of every antenna, from pilots alone: no loss here sees a true channel.
scheme:
  model:
    _target_: torchce.CalibratedNOMP
    learnable: true
    # Spare paths would be spent on the antennas' errors, and hide them from the loss.
    max_paths: 4
baselines:
  adaptive:
    model:
      _target_: torchce.AdaptiveEstimator
      max_paths: ${scheme.model.max_paths}
    known_count: ${scheme.known_count}
channel:
  gain_error_db: 0.5
  phase_error_deg: 5.0
  error_seed: 0
num_paths: 3
snr_db: 0
loss: residual
rates:
  other: 0.02
steps: 80
batch_size: 8
validate_every: 20
validation:
  trials: 50
