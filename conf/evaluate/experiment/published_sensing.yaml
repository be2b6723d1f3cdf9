# @package _global_
# The beam alignment benchmark of Jiang, Sohrabi and Yu, on our own draws. The shipped networks were
# trained for 8 pilots, so each of our schemes has one point.
estimators: [ping_pong, ping_pong_3bit, fixed_beams, nomp]
schemes:
  # NOMP does best if it always returns its strongest peak.
  nomp: {model: {max_paths: 1, threshold: 0.01}}
system:
  bs_array: [64, 1]
  ud_array: [32, 1]
  bs_rf_chains: 1
  ud_rf_chains: 1
  subcarriers: 1
  phase_bits: null
  tx_power: 1
channel:
  model: clusters
  rays: 1
  angle_spread_deg: 0
  horizontal: true
num_paths: 3
snr_db: 0
metrics: beamforming_gain
trials: 10000
batch_size: 500
cases:
  8 pilots: {overhead: 8}
x_axis: overhead
published:
  source: >-
    The published curves are from Hybrid/results of
    github.com/taojiang-github/Active-Sensing-Beam-Alignment (Jiang, Sohrabi and Yu). Our schemes ran
    on our own draws from its settings, not on its test channels.
  num_paths: 3
  snr_db: 0
  overhead: [4, 8, 12, 20]
  beamforming_gain_db:
    Perfect CSI (published): [31.1, 31.1, 31.1, 31.1]
    LSTM (published): [23.2, 28.4, 29.5, 29.9]
    Learned fixed beams (published): [21.5, 24.5, 25.9, 27.6]
    Bisection (published): [10.0, 20.1, 23.7, 24.5]
    OMP (published): [9.9, 14.6, 17.9, 21.4]
