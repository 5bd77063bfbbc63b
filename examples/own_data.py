"""Train on your own matrix and signals, beginning from the shipped weights."""

import numpy as np

import unfold

# Stand-ins for your data: a 0/1 sensor, and signals whose nonzeros crowd at the front.
rng = np.random.default_rng(0)
A = (rng.random((48, 160)) < 0.5).astype(np.float32)
chance = np.where(np.arange(160) < 32, 0.45, 0.02)
X = (rng.standard_normal((3000, 160)) * (rng.random((3000, 160)) < chance)).astype(np.float32)
Y = X @ A.T + 0.02 * rng.standard_normal((3000, 48), np.float32)
train, test = slice(2500), slice(2500, None)

net = unfold.load("adaptive_iht", A, per_coordinate=True)
unfold.fit(net, (X[train], Y[train]), steps=40, learning_rate=0.01, search=False)
net.save("mine.safetensors")


def error_db(estimate):
    return 10 * np.log10(np.square(estimate - X[test]).sum() / np.square(X[test]).sum())


before = error_db(unfold.load("adaptive_iht", A)(Y[test]))
after = error_db(unfold.load("mine.safetensors", A)(Y[test]))
print(f"NMSE: {before:.1f} dB with the shipped weights, {after:.1f} dB after training")
