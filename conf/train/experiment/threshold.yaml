# @package _global_
# The centred count's threshold, as a function of the SNR, from a start ten times too high.
scheme:
  design:
    count: centred
    threshold: 10.0
    learn: [threshold]
baselines:
  known_count:
    known_count: true
  adaptive:
    model:
      _target_: torchce.AdaptiveEstimator
    known_count: ${scheme.known_count}
num_paths: [1, 5]
snr_db: [-10, 0, 10]
validation:
  trials: 200
test:
  snr_db: [-10, -5, 0, 5, 10]
steps: 150
batch_size: 32
validate_every: 50
