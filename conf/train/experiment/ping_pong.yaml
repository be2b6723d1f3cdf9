# @package _global_
# Ping-pong active sensing with 8 pilots and unit-norm beams, on the link of Jiang, Sohrabi and Yu.
scheme:
  model:
    _target_: torchce.learned.ping_pong.PingPong
    overhead: 8
baselines:
  nomp:
    model:
      _target_: torchce.NOMP
      overhead: ${scheme.model.overhead}
      # It does best if it always returns its strongest peak.
      max_paths: 1
      threshold: 0.01
system:
  bs_array: [64, 1]
  ud_array: [32, 1]
  bs_rf_chains: 1
  ud_rf_chains: 1
  subcarriers: 1
  phase_bits: null
  tx_power: 1
# Three paths in the horizontal plane, within 60 degrees of the boresight.
channel:
  model: clusters
  rays: 1
  angle_spread_deg: 0
  horizontal: true
num_paths: 3
snr_db: 0
loss: beamforming_gain
optimizer:
  _target_: torchce.learned.soap.SOAP
rates:
  other: 0.004
steps: 6000
batch_size: 384
validate_every: 1000
validation:
  trials: 2000
  batch_size: 500
test:
  trials: 10000
  batch_size: 500
