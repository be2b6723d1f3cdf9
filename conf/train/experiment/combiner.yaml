# @package _global_
# Both combiners of the full-aperture scheme, for paths in a narrow sector.
scheme:
  design:
    receiver: full_aperture
    learn: [ud_combiner, bs_combiner]
baselines:
  sector_beams:
    design:
      receiver: full_aperture
    parts:
      ud_combiner:
        _target_: torchce.study.training.sector.sector_combiner
        end: ud
        sector_deg: ${channel.sector_deg}
        slots: ${scheme.design.slots}
      bs_combiner:
        _target_: torchce.study.training.sector.sector_combiner
        end: bs
        sector_deg: ${channel.sector_deg}
        slots: ${scheme.design.slots}
    known_count: ${scheme.known_count}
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
steps: 400
batch_size: 32
validate_every: 100
