# A Gaussian matrix whose singular values fall geometrically.
defaults: [gaussian, _self_]

condition: 100
