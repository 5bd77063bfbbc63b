# Each entry is nonzero by chance, so the number of nonzeros varies.
defaults: [sparse, _self_]

density: 0.1
