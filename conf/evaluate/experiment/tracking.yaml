# @package _global_
# NMSE against time: a tracker on few symbols a frame, beside estimating each frame afresh.
study: tracking
estimators: [tracker, tracker_24, afresh_12, afresh_24]
schemes:
  tracker:
    label: Tracker on 12 symbols
    model: {_target_: torchce.Tracker, overhead: 12}
  tracker_24:
    label: Tracker on 24 symbols
    model: {_target_: torchce.Tracker, overhead: 24}
  afresh_12:
    label: Afresh on 12 symbols
    model: {_target_: torchce.AdaptiveEstimator, overhead: 12}
  afresh_24:
    label: Afresh on 24 symbols
    model: {_target_: torchce.AdaptiveEstimator, overhead: 24}
system:
  max_speed: ${tracking.speed}
# With few paths, a fresh estimate needs few symbols too.
num_paths: [3, 10]
snr_db: 0
trials: 16
batch_size: 16
