# MFR with Chebyshev acceleration.
defaults: [mfr, _self_]

chebyshev: true
