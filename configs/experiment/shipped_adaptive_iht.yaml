# @package _global_
# The shipped weights "adaptive_iht".
task: unfold.training._shipped.train
options:
  network: adaptive_iht
  layers: 24
  steps: 1200
  cases: 3  # matrices a step
  learning_rate: 0.025
