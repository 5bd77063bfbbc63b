# MFR with least squares on each new support.
defaults: [mfr, _self_]

layers: 6
least_squares: true
