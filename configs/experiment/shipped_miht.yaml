# @package _global_
# The shipped weights "miht".
task: unfold.training._shipped.train
options:
  network: miht
  layers: 20
  steps: 250
  cases: 3  # matrices a step
  learning_rate: 0.01
