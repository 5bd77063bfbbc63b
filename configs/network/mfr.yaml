# Modified frame reconstruction.
defaults: [iht, _self_]

name: mfr
chebyshev: false
least_squares: false
adaptive: false
