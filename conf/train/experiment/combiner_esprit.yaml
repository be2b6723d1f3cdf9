# @package _global_
# Both combiners from Algorithm 1, through the paper's ESPRIT, for paths in a narrow sector.
scheme:
  design:
    learn: [ud_combiner, bs_combiner]
baselines:
  adaptive:
    model:
      _target_: torchce.AdaptiveEstimator
    known_count: ${scheme.known_count}
channel:
  sector_deg: ${torchce_sector:${channel.file},20}
num_paths: 3
snr_db: [-25, -20, -15]
test:
  snr_db: -20
# Faster rates flip phases at random, which breaks the shift invariance that ESPRIT needs.
rates:
  phases: 0.01
  baseband: 0.001
clip: 1.0
steps: 300
batch_size: 32
validate_every: 100
