# @package _global_
# How far each closed loop is from the joint downlink and uplink Cramér-Rao bound of its training.
estimators: [known_count, bound, full_aperture_known_count, full_aperture_bound]
metrics: [nmse, parameters]
system: {feedback_bits: null}
snr_db: [0, 10, 20, 30]
trials: 256
