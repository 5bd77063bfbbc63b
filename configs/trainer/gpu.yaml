defaults: [cpu, _self_]

device: cuda
