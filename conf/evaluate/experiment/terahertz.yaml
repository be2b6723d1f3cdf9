# @package _global_
# The near-field, wideband benchmark of github.com/EricGJB/Deep_Unfolding_THz_CE, on our own draws.
estimators: [swomp, nomp]
system:
  bs_array: [256, 1]
  ud_array: [1, 1]
  ud_rf_chains: 1
  subcarriers: 32
  cyclic_prefix: 32
  bandwidth: 10e9
  carrier_frequency: 100e9
  phase_bits: 1
  tx_power: 1
  beam_squint: true
  min_range: 3.0
channel:
  model: clusters
  # To a line, angles over the half circle are the same as over the whole one.
  sector_deg: 90
  horizontal: true
  rays: 10
  angle_spread_deg: 4
  # The benchmark takes c as 3e8. These are its 5, 30 and 1 m, in as many wavelengths.
  ranges: [4.99654096667, 29.9792458]
  range_spread: 0.999308193333
  clip_spreads: 2
  delay_from_range: true
num_paths: 3
snr_db: 10
trials: 100
batch_size: 10
cases:
  32 beams: {overhead: 32}
  48 beams: {overhead: 48}
  64 beams: {overhead: 64}
x_axis: overhead
published:
  source: >-
    The published curves are from plot.py of github.com/EricGJB/Deep_Unfolding_THz_CE, for that
    benchmark's settings and test channels. Our schemes ran on our own draws, not on those channels.
  num_paths: 3
  snr_db: 10
  overhead: [32, 48, 64]
  nmse_db:
    Polar SOMP (published): [-2.3, -2.8, -3.0]
    M-SBL (published): [-4.6, -6.8, -8.7]
    Unfolded AMP-SBL (published): [-8.1, -10.0, -12.0]
