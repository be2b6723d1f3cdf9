# @package _global_
# NMSE against the UD's speed, at the end of each scheme's training. Receivers know the speed's size.
estimators: [closed_loop, full_aperture, swomp, nomp, adaptive]
cases:
  0 km/h: {speed: 0, max_speed: 0}
  30 km/h: {speed: 8.33, max_speed: 8.33}
  60 km/h: {speed: 16.67, max_speed: 16.67}
  120 km/h: {speed: 33.33, max_speed: 33.33}
  240 km/h: {speed: 66.67, max_speed: 66.67}
x_axis: speed
snr_db: -10
trials: 128
batch_size: 32
