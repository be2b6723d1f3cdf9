# @package _global_
# The narrowband benchmark of Arvinte and Tamir (github.com/utcsilab/score-based-channels), on our
# own draws. The mixture was fitted to all four models at once, and the diffusion prior to CDL-C.
estimators: [gmm_cdl, diffusion_cdl]
system:
  bs_array: [1, 64]
  ud_array: [1, 16]
  ud_rf_chains: 16
  subcarriers: 1
  phase_bits: 2
  tx_power: 1
channel:
  model: cdl
  # One subcarrier sees no delays.
  delay_spread: 0
cases:
  CDL-A: {cdl: A, overhead: 38}
  CDL-B: {cdl: B, overhead: 38}
  CDL-C: {cdl: C, overhead: 38}
  CDL-D: {cdl: D, overhead: 38}
snr_db: [-10, 0, 10, 20, 30]
x_axis: snr_db
trials: 100
batch_size: 100
published:
  source: >-
    The published curves are read from Figure 2 of the paper in github.com/jzzh123/RC-Flow, on the
    benchmark of Arvinte and Tamir. Our schemes ran on our own draws from its settings, not on its
    test channels.
  snr_db: [-10, 0, 10, 20, 30]
  overhead: 38
  cases:
    CDL-A:
      nmse_db:
        RC-Flow for each model (published): [-4.5, -11.5, -18.0, -25.4, -31.9]
        Score-based for CDL-C (published): [2.1, -3.4, -7.6, -10.2, -11.0]
    CDL-B:
      nmse_db:
        RC-Flow for each model (published): [-2.4, -7.9, -14.9, -23.1, -31.2]
    CDL-C:
      nmse_db:
        RC-Flow for each model (published): [-3.1, -8.9, -15.8, -24.3, -32.7]
        Score-based for CDL-C (published): [0.3, -7.3, -15.5, -24.2, -32.9]
        LMMSE with the BS's covariance (published): [-1.8, -6.7, -14.4, -22.9, -31.7]
    CDL-D:
      nmse_db:
        RC-Flow for each model (published): [-9.2, -14.4, -21.0, -27.9, -35.6]
