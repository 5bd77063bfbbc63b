# Independent entries of ±1/√m.
defaults: [gaussian, _self_]

kind: bernoulli
