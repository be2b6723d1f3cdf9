# @package _global_
# The adaptive loop's first round and offsets, from random phases, for paths in a narrow sector.
scheme:
  model:
    _target_: torchce.AdaptiveEstimator
    search_share: 0.5
    learnable: true
    seed: ${seed}
baselines:
  adaptive_sector:
    model:
      _target_: torchce.AdaptiveEstimator
      search_share: ${scheme.model.search_share}
      sector_deg: ${channel.sector_deg}
  adaptive:
    model:
      _target_: torchce.AdaptiveEstimator
channel:
  sector_deg: ${torchce_sector:${channel.file},20}
num_paths: 3
loss: both_rounds
# Random beams find little at -30 dB, so the easier links are what the first steps learn from.
snr_db: [-30, -15]
validation:
  trials: 64
  batch_size: 64
  snr_db: -30
test:
  snr_db: -30
rates:
  phases: 0.3
steps: 120
batch_size: 32
validate_every: 30
