# @package _global_
# NMSE against SNR on 3GPP's CDL channels: two without a line of sight, and one with.
# A CDL model has fixed angles, which LMMSE learns. To turn the UD by 10 degrees after the fit, add
#   'channel.ud_orientation=[3.316,0,0]' 'schemes.lmmse.fit_channel={ud_orientation:null}'
estimators: [closed_loop, full_aperture, swomp, lmmse, nomp, adaptive]
channel:
  model: cdl
cases:
  CDL-A: {cdl: A}
  CDL-C: {cdl: C}
  CDL-D: {cdl: D}
snr_db: [-20, -10, 0]
# The links of one model have the same clusters, and so differ little in their error.
trials: 16
batch_size: 8
