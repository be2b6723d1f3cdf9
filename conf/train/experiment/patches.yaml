# @package _global_
# The phases of a 3 x 3 patch at each end, from random ones, through the paper's ESPRIT.
scheme:
  design:
    patch: 3
    patch_phases: random
    learn: [ud_combiner, bs_combiner]
    seed: ${seed}
baselines:
  equal_patches:
    design:
      patch: ${scheme.design.patch}
    known_count: ${scheme.known_count}
  adaptive:
    model:
      _target_: torchce.AdaptiveEstimator
    known_count: ${scheme.known_count}
channel:
  sector_deg: ${torchce_sector:${channel.file},20}
num_paths: 3
snr_db: [-20, -10]
validation:
  snr_db: -20
test:
  snr_db: -20
# A link whose paths nearly coincide gives ESPRIT a huge gradient.
clip: 1.0
steps: 100
validate_every: 25
