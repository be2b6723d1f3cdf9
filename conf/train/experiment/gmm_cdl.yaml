# @package _global_
# One Gaussian mixture for narrowband CDL-A to D. EM fits it as it is built, so the run takes no
# steps: it saves and tests the mixture. The link is that of evaluate.py experiment=published_cdl.
scheme:
  model:
    _target_: torchce.GaussianMixture
    components: 6
    overhead: 38
  # 512 links of each model, without labels.
  fit_channel: [{cdl: A}, {cdl: B}, {cdl: C}, {cdl: D}]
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
  cdl: [A, B, C, D]
  delay_spread: 0
snr_db: [-10, 0, 10, 20]
steps: 0
validation:
  trials: 50
test:
  trials: 200
  batch_size: 100
