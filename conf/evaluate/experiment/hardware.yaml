# @package _global_
# NMSE under each imperfection of the radios, and under several together.
estimators: [closed_loop, swomp, nomp, adaptive]
cases:
  Ideal: {}
  Offset of 0.3 kHz: {cfo: 300}
  Offset of 3 kHz: {cfo: 3000}
  Phase noise: {phase_noise: tr38803}
  ADCs of 5 bits: {adc_bits: 5}
  ADCs of 3 bits: {adc_bits: 3}
  ADCs of 1 bit: {adc_bits: 1}
  EVM of 3%: {evm: 0.03}
  EVM of 8%: {evm: 0.08}
  Together: {cfo: 3000, phase_noise: tr38803, adc_bits: 3, evm: 0.08}
x_axis: case
snr_db: -10
trials: 96
batch_size: 32
