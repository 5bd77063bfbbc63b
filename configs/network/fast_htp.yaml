# HTP with a few gradient steps in place of least squares.
defaults: [htp, _self_]

name: fast_htp
layers: 10
inner_steps: 3
