# @package _global_
# The problem that ALISTA and NA-ALISTA are measured on: 50 nonzeros on average, at 40 dB.
defaults:
  - override /network: adaptive_iht

matrix:
  m: 250
  n: 1000
signals:
  density: 0.05
  snr_db: 40
  test: 10000
