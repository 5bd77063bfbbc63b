# MIHT that resets its step and momentum from the eigenvalues on a settled support.
defaults: [miht, _self_]

name: cosmiht
power_steps: 20
