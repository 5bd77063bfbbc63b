search: true  # start from the best constants that a search finds
steps: 300
batch_size: 32  # for each process
learning_rate: 0.04
validation: 1000  # signals that choose the constants and the best weights
device: cpu
processes: 1  # on each node
nodes: 1
tensorboard: false  # CSV logs are always written
progress: true
