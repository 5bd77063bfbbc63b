# IHT with momentum.
defaults: [iht, _self_]

name: miht
momentum: 0.8
