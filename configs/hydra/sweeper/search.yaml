# An Optuna search for the least validation error. The seed lets an interrupted search resume.
defaults: [optuna, _self_]

n_trials: 20
n_jobs: 1
sampler:
  seed: 0
