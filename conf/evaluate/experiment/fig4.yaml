# @package _global_
# Beam patterns of a random and of the multi-beam precoder, towards five known paths.
study: beams
num_paths: 5
array_sizes: [8, 16]
