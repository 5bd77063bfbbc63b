# Random rows of the cosine transform, in columns of norm 1.
defaults: [gaussian, _self_]

kind: dct
