# null takes the method's own setting.
search: true  # start from the best constants that a search finds
steps: null
batch_size: null  # for each process
learning_rate: null
validation: null  # signals that choose the constants and the best weights
device: cpu
processes: 1  # on each node
nodes: 1
tensorboard: false  # CSV logs are always written
progress: true
