"""Hard thresholding at a cut that follows each signal's noise, with no k."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from unfold._tensors import nonzero, real_type, squared
from unfold.layers import State, Support, magnitudes
from unfold.layers._ridge import estimate_log_ridge
from unfold.layers._selection import soft_mask
from unfold.networks._network import Estimator, Network
from unfold.networks._recipe import Recipe
from unfold.networks._registry import register
from unfold.problems._least_squares import linear
from unfold.problems._problem import System

NAMES = ("threshold", "step", "weight", "epsilon", "onsager", "jump", "gain", "damping", "ridge")
FEATURES, HIDDEN = 9, 24
MOST_DIVERGENCE = 0.9
JUMP_WIDTH = 0.4


class _Tracking(State):
    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.point = self.x
        zero = torch.zeros_like(self.x[:, :1, :1].real)
        self.first = self.last = self.divergence = self.ridge_shift = self.cut = zero
        self.values: dict[str, Tensor] = {}


@register("adaptive_iht")
class AdaptiveIHT(Network):
    temperature = 0.15
    _rows = "rotate"
    _needs_k = False
    _needs_matrix = True
    _recipe = Recipe(
        steps=600, learning_rate=0.03, validation=3000, power=0.3, inner_weight=0.3, floor=1e-7
    )

    def __init__(
        self,
        A: Any,
        layers: int = 16,
        *,
        threshold: Any = 2.0,
        weight: Any = 0.7,
        per_coordinate: bool = False,
        joint: bool = False,
        nonnegative: bool = False,
        precondition: bool = False,
        normalize: bool = True,
        estimator: Estimator = "soft",
        temperature: float | None = None,
    ) -> None:
        super().__init__(
            A, None, layers, normalize=normalize, estimator=estimator, temperature=temperature
        )
        self.joint, self.nonnegative = joint, nonnegative
        self.threshold = self.schedule(threshold, "positive", search=(1.2, 3.5), name="threshold")
        self.weight = self.schedule(weight, "positive", search=(0.2, 2.0), name="weight")
        for name in ("step", "epsilon", "onsager", "jump", "gain", "damping"):
            setattr(self, name, self.schedule(1.0, "positive"))
        self.ridge = self.schedule(torch.logspace(-2, -0.5, layers), "positive")
        generator = torch.Generator().manual_seed(0)
        dtype = real_type(self.problem.dtype)
        self.hidden = nn.Parameter(
            (torch.randn(FEATURES, HIDDEN, generator=generator) * 0.5).to(dtype)
        )
        self.output = nn.Parameter(torch.zeros(HIDDEN, len(NAMES), dtype=dtype))
        self.cuts = (
            nn.Parameter(torch.zeros(self.problem.shape[1], dtype=dtype))
            if per_coordinate
            else None
        )

    def start(self, system: System) -> State:
        return _Tracking(system)

    def propose(self, state, layer):
        system = linear(state.system)
        B, n = system.B, state.x.shape[-1]
        residual = system.residual(state.point)
        power = B.power.to(residual.real.dtype)
        rank = (power > 0).sum()
        mean = nonzero(power.sum() / rank.clamp(min=1))
        log_ridge = estimate_log_ridge(
            residual, power / mean, self.ridge[layer].log() + state.ridge_shift
        )
        weights = 1 / (power + mean * log_ridge.exp())
        share = nonzero((weights * power).sum(-1, keepdim=True) / n)
        g = B.adjoint(weights / share * residual)
        level = (squared(g).sum((1, 2), keepdim=True) / n + 1e-30).sqrt()
        if layer == 0:
            state.first = state.last = level
        dims = g.shape[1] * (2 if g.is_complex() else 1)
        one = torch.ones_like(level)
        features = torch.cat(
            [
                one,
                (1 + (level / state.first).log() / 3).tanh(),
                (2 * (level / state.last).log()).tanh(),
                (3 * state.divergence / share - 1).tanh(),
                one * (1 + (rank / n).log() / 1.5).tanh(),
                2 * share * n / rank - 1,
                one * (1 - 1 / math.sqrt(dims)),
                one * self.nonnegative,
                one * (2 * layer / self.layers - 1),
            ],
            -1,
        ).detach()
        shifts = 0.2 * (features @ self.hidden.to(one.dtype)).tanh() @ self.output.to(one.dtype)
        state.last = level
        state.ridge_shift = 4 * shifts[..., -1:]
        v = state.values = {
            name: getattr(self, name)[layer] * shifts[..., i : i + 1].exp()
            for i, name in enumerate(NAMES[:-1])
        }
        theta = v["threshold"] if self.cuts is None else v["threshold"] * self.cuts.exp()
        radius = (1 - 2 / (9 * dims) + (theta ** (2 / 3) - 7 / 9) / math.sqrt(dims)) ** 1.5
        state.cut = radius * level * (1 - 0.85 * share).sqrt()
        u = state.point + v["step"] * g
        state.u = u
        return u.clamp(min=0) if self.nonnegative else u

    def select(self, state, u, layer):
        size = state.size = magnitudes(u)
        soft = (
            soft_mask(size, state.cut, self.temperature)
            if self.temperature and state.cut.requires_grad
            else None
        )
        return Support(size > state.cut, soft, u.shape[-1])

    def refit(self, state, u, support, layer):
        v = state.values
        dims = u.shape[1] * (2 if u.is_complex() else 1)
        ratio = (state.size / state.cut).clamp(max=1e6)
        square = ratio.square()
        inverse = 1 / (square + v["epsilon"].square())
        pull = v["weight"] * inverse
        kept = support.keep(1 - pull)
        x = u * kept
        slope = kept + support.keep(pull * inverse * square) * (2 / dims)
        near = (1 - ((ratio - 1) / JUMP_WIDTH).square()).clamp(min=0).mean(-1, keepdim=True)
        jump = near * (0.75 / JUMP_WIDTH / dims) * (1 - v["weight"] / (1 + v["epsilon"].square()))
        d = (v["onsager"] * slope.mean(-1, keepdim=True) + v["jump"] * jump).clamp(
            max=MOST_DIVERGENCE
        )
        state.divergence = d
        gain = v["damping"] * v["gain"] / (1 - d)
        state.point = gain * x - (gain * d) * state.u + (1 - v["damping"]) * state.point
        return x
