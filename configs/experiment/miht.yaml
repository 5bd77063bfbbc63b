# @package _global_
# The size of the MIHT paper's experiments.
defaults:
  - override /network: miht

matrix:
  n: 1000
signals:
  k: 60
