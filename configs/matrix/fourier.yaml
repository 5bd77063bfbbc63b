# Random rows of the Fourier transform, in columns of norm 1.
defaults: [gaussian, _self_]

kind: fourier
dtype: complex64
