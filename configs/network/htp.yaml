# Hard thresholding pursuit.
name: htp
k: null  # null takes the most nonzeros that the signals have
layers: 6
step: 1.0  # where training starts if trainer.search is false
momentum: 0.0
working_k: null  # entries that the inner layers keep; null leaves it to the search
precondition: false
normalize: false  # true makes the weights independent of the units of A and y
