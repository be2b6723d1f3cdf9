# @package _global_
# NMSE against SNR for 4 paths, at 88 and 176 training symbols.
defaults:
  - fig5
  - _self_

num_paths: 4
cases:
  T = 88: {downlink_symbols: 2, uplink_symbols: 2}
  T = 176: {downlink_symbols: 4, uplink_symbols: 4}
