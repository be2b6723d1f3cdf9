# @package _global_
# Ping-pong active sensing through 3-bit phase shifters. The beams harden during training.
defaults:
  - ping_pong
system:
  phase_bits: 3
steps: 3600
validate_every: 600
