# @package _global_
# The baseline of ping_pong: learned sensing beams that are the same on every link.
defaults:
  - ping_pong
scheme:
  model:
    _target_: torchce.learned.ping_pong.LearnedFixedBeams
steps: 1000
