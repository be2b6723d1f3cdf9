# @package _global_
# Operation counts by Tables I and II, at 88 training symbols.
study: complexity
system: {downlink_symbols: 2, uplink_symbols: 2}
num_paths: [1, 2, 3, 4, 5, 6, 7, 8]
array_sizes: [8, 12, 16, 20, 24, 28, 32]
array_paths: 4
