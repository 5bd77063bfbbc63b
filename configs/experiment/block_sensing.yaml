# @package _global_
# The shipped weights of unfold.imaging.BlockSensing.
task: unfold.training._imaging.train_block_sensing
options:
  layers: 10
  steps: 8000
  batch: 3
  learning_rate: 0.015
  bfloat16: true  # Set it to false on a processor without bfloat16 instructions.
