# Iterative hard thresholding.
defaults: [htp, _self_]

name: iht
layers: 16
step: 0.6
