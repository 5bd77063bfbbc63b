# @package _global_
# The shipped weights "rhtp".
task: unfold.training._shipped.train
options:
  network: rhtp
  layers: 8
  steps: 150
  cases: 3  # matrices a step
  learning_rate: 0.01
