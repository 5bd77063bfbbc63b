# Subspace pursuit. It has no step to learn, only the momentum of the direction that it ranks.
name: sp
k: null  # null takes the most nonzeros that the signals have
layers: 4
momentum: 0.0
working_k: null
precondition: false
normalize: false
