# Enough to see that a setting runs.
defaults: [cpu, _self_]

steps: 20
validation: 64
