# @package _global_
# Unfolded sparse Bayesian learning and its beams, on CDL-C between line arrays that face at random.
scheme:
  model:
    _target_: torchce.learned.unfolded.UnfoldedSBL
baselines:
  shared_support_sbl:
    model:
      _target_: torchce.learned.unfolded.SharedSupportSBL
  swomp:
    model:
      _target_: torchce.SWOMP
  nomp:
    model:
      _target_: torchce.NOMP
  adaptive:
    model:
      _target_: torchce.AdaptiveEstimator
  lmmse:
    model:
      _target_: torchce.LMMSE
  gmm:
    model:
      _target_: torchce.GaussianMixture
      components: 32
# Every scheme gets the 18 symbols that the paper's takes here. The prefix lasts 100 ns.
system:
  bs_array: [16, 1]
  ud_array: [8, 1]
  downlink_symbols: 2
  uplink_symbols: 2
  subcarriers: 32
  bandwidth: 40e6
  cyclic_prefix: 4
channel:
  model: cdl
  cdl: C
  bs_orientation: random
  ud_orientation: random
snr_db: [-10, 0, 10]
rates:
  phases: 0.1
  other: 0.004
steps: 1400
batch_size: 4
validate_every: 350
validation:
  trials: 32
  batch_size: 16
test:
  trials: 200
  batch_size: 20
