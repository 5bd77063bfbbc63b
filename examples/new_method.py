"""A new method from public parts: IHT that looks ahead, as Nesterov's method does.

It gets batches, complex data, operators, training, saving and export from `unfold.Network`.
"""

import torch

import unfold
from unfold.layers import State


class WithMemory(State):
    def __init__(self, system):
        super().__init__(system)
        self.previous = self.x


@unfold.register("look_ahead_iht")
class LookAheadIHT(unfold.Network):
    """z = x + β(x − x⁻), x⁺ = H_k(z + μ·Aᴴ(y − Az))."""

    def __init__(self, A, k, layers=12, step=0.3, look_ahead=0.0, **options):
        super().__init__(A, k, layers, **options)
        # A schedule named like its argument is searched over, and then trained layer by layer.
        self.step = self.schedule(step, "positive", search=(0.1, 2.0))
        self.look_ahead = self.schedule(look_ahead, search=(0.0, 1.0))

    def start(self, system):
        return WithMemory(system)

    def propose(self, state, layer):
        z = state.x + self.look_ahead[layer] * (state.x - state.previous)
        state.previous = state.x
        return z + self.step[layer] * state.system.direction(z)

    # `select` keeps the k largest entries, and `refit` keeps their values, unless overridden.


def median_error_db(net, x, y):
    return float(20 * ((net(y).detach() - x).norm(dim=1) / x.norm(dim=1)).median().log10())


A = torch.randn(64, 128, generator=torch.Generator().manual_seed(0)) / 8
signals = unfold.SparseSignals(k=10)
net = unfold.fit(LookAheadIHT(A, k=10), signals, steps=40, validation=200)
net.save("look_ahead_iht.safetensors")

x, y = signals.draw(A, 500, seed=1)
before = median_error_db(LookAheadIHT(A, k=10), x, y)
after = median_error_db(unfold.load("look_ahead_iht.safetensors", A), x, y)
print(f"Median error: {before:.1f} dB untrained, {after:.1f} dB trained")
