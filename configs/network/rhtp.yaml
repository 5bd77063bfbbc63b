# Regularized HTP, with the penalty weight·(x² + ε²)^(q/2).
defaults: [htp, _self_]

name: rhtp
step: 0.3
weight: 0.3
q: 1.0
