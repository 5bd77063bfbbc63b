# @package _global_
# The shipped weights of unfold.imaging.denoise_poisson.
task: unfold.training._imaging.train_poisson
options:
  layers: 3
  steps: 2200
  batch: 4
  learning_rate: 0.02
  bfloat16: true  # Set it to false on a processor without bfloat16 instructions.
