"""The best constants: one step, one momentum and one working size for all layers.

The relaxed gradient is biased and cannot see `working_k`, so training starts from here.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.optimize
import scipy.stats
from torch import Tensor
from tqdm.auto import tqdm

from unfold.networks import Network
from unfold.training._losses import score

_SCOUTING_SIGNALS, _REFINING_SIGNALS = 48, 256
_SCOUTS_AN_AXIS, _STEPS_AN_AXIS = 16, 16
_PROMISING, _FINALISTS = 5, 3
_WIDEST, _FULLEST = 3.0, 0.8


@dataclass(frozen=True)
class _Axis:
    """One constant's range as [0, 1]: by ratios if it is positive, else by differences."""

    low: float
    high: float
    whole: bool = False

    def value(self, place: float) -> float:
        if self.low <= 0:
            return round(self.low + place * (self.high - self.low), 3)
        value = self.low * (self.high / self.low) ** place
        return round(value) if self.whole else float(f"{value:.3g}")


def best_constants(net: Network, x: Tensor, y: Tensor, progress: bool = False) -> dict[str, Any]:
    """The constructor keywords with which `net.twin` does best on these signals.

    A spread of points is scored on a few signals, Nelder–Mead refines the best on more, and the
    last few are compared on all of them, the network's own constants included.
    """
    axes = _axes(net)
    if not axes:
        return {}
    scouts = scipy.stats.qmc.Halton(len(axes), scramble=False).random(_SCOUTS_AN_AXIS * len(axes))
    steps = _STEPS_AN_AXIS * len(axes)
    scores: dict[tuple[int, tuple[float, ...]], float] = {}

    def constants(place: np.ndarray) -> tuple[float, ...]:
        return tuple(axis.value(float(at)) for axis, at in zip(axes.values(), place, strict=True))

    def measure(values: tuple[float, ...], count: int) -> float:
        if (count, values) not in scores:
            twin = _twin(net, dict(zip(axes, values, strict=False)))
            scores[count, values] = 1e3 if twin is None else score(twin, x[:count], y[:count]).value
        bar.update()
        return scores[count, values]

    def on(count: int) -> Callable[[np.ndarray], float]:
        return lambda place: measure(constants(place), count)

    total = len(scouts) + _PROMISING + steps + _FINALISTS + 1
    with tqdm(total=total, desc="Searching constants", disable=not progress, leave=False) as bar:
        promising = sorted(scouts, key=on(_SCOUTING_SIGNALS))[:_PROMISING]
        start = min(promising, key=on(_REFINING_SIGNALS))
        simplex = start + np.vstack([0 * start, np.diag(np.where(start < 0.5, 0.15, -0.15))])
        scipy.optimize.minimize(
            on(_REFINING_SIGNALS),
            start,
            method="Nelder-Mead",
            bounds=[(0, 1)] * len(axes),
            options={"initial_simplex": simplex, "maxfev": steps, "xatol": 0.01, "fatol": math.inf},
        )
        refined = sorted((v, key[1]) for key, v in scores.items() if key[0] == _REFINING_SIGNALS)
        finalists = [(), *(values for _, values in refined[:_FINALISTS])]
        best = min(finalists, key=lambda values: measure(values, len(x)))
    return dict(zip(axes, best, strict=False))


def _twin(net: Network, constants: dict[str, Any]) -> Network | None:
    try:
        return net.twin(**constants)
    except ValueError:  # The method refuses these, as RHTP does a weight beyond its bound.
        return None


def _axes(net: Network) -> dict[str, _Axis]:
    axes = {name: _Axis(*ends) for name, ends in net._search_ranges().items()}
    if "step" in axes:
        unit = net.problem._step_unit()
        axes["step"] = _Axis(unit * axes["step"].low, unit * axes["step"].high)
    if net.k is not None and net.layers > 1 and net.arguments.get("working_k") is None:
        room = min(net.problem._most_entries()) * max(net.sizes.values) / net._largest_solve()
        widest = int(min(_WIDEST * net.k, _FULLEST * room))
        if widest > net.k and _twin(net, {"working_k": widest}) is not None:
            axes["working_k"] = _Axis(net.k, widest, whole=True)
    return axes
