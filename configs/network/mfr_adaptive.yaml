# MFR with the step that leaves the least residual.
defaults: [mfr, _self_]

layers: 10
adaptive: true
