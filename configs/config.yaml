defaults:
  - _self_
  - matrix: gaussian
  - signals: sparse
  - network: htp
  - trainer: cpu
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
output_dir: null  # null takes the first of runs/NAME, runs/NAME-2, ... that holds no other run

# An experiment may name a function to run in place of the usual training, and that function's options.
task: null
options: {}

# A run makes its own folder and writes its own config, so Hydra leaves no files.
hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    subdir: ${hydra.job.num}
