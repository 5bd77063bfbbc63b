# Generalised IHT, which ranks only the support and the largest entries of the gradient.
defaults: [iht, _self_]

name: giht
