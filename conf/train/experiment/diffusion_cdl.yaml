# @package _global_
# A diffusion prior for narrowband CDL-C, trained on channels alone. The link is that of
# evaluate.py experiment=published_cdl.
scheme:
  model:
    _target_: torchce.learned.diffusion.DiffusionPrior
    overhead: 38
baselines:
  lmmse:
    model:
      _target_: torchce.LMMSE
      overhead: 38
system:
  bs_array: [1, 64]
  ud_array: [1, 16]
  ud_rf_chains: 16
  subcarriers: 1
  phase_bits: 2
  tx_power: 1
channel:
  model: cdl
  cdl: C
  delay_spread: 0
loss: prior
snr_db: [-10, 0, 10]
rates:
  other: 0.01
steps: 3000
batch_size: 16
validate_every: 1000
validation:
  trials: 50
test:
  trials: 100
  batch_size: 100
