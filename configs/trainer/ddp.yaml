# Several processes, each on its own signals. Add trainer.device=cuda for one GPU each.
defaults: [cpu, _self_]

processes: 2
