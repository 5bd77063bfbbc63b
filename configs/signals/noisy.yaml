# Uniform supports, measured with white noise.
defaults: [sparse, _self_]

snr_db: 40
