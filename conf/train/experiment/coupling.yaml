# @package _global_
# The mutual coupling of both arrays, from pilots alone: no loss here sees a true channel.
scheme:
  model:
    _target_: torchce.CalibratedNOMP
    coupling: true
    learnable: true
    # Spare paths would be spent on the coupling, and hide it from the loss.
    max_paths: 4
# The untrained schemes, at the settings that do best under this coupling.
baselines:
  nomp_4beams: {}
  adaptive_4beams:
    model:
      _target_: torchce.AdaptiveEstimator
      tx_beams: 4
      search_share: 0.9
channel:
  mutual_coupling: 1.0
num_paths: 3
snr_db: 0
loss: residual
rates:
  other: 0.02
steps: 200
batch_size: 4
validate_every: 50
validation:
  trials: 16
test:
  trials: 64
  batch_size: 16
