# @package _global_
# NMSE against the number of paths, with the settings of Fig. 6.
defaults:
  - fig6
  - _self_

num_paths: [2, 3, 4, 5, 6]
snr_db: [0, 10]
x_axis: num_paths
