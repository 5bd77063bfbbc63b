"""A user's own regularizer for RHTP, which the reference and the network both take."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Regularizer:
    """A smooth, even penalty g with g′(0) = 0, given by its derivative.

    Args:
        derivative: Maps magnitudes t ≥ 0 to g′(t), elementwise. A network passes tensors and the
            reference passes NumPy arrays; plain arithmetic serves both.
        curvature: An upper bound on g″. Without it the bound is measured for t up to 1e6.

    Example:
        >>> cauchy = Regularizer(lambda t: 2 * t / (1 + t * t))  # g = log(1 + t²)
    """

    derivative: Callable[[Any], Any]
    curvature: float | None = None


def curvature_bound(regularizer: Regularizer, as_input: Callable[[Any], Any] = np.asarray) -> float:
    """The largest g″, after checking g′(0) = 0 and any bound that the user stated."""
    if not isinstance(regularizer, Regularizer):
        raise TypeError(
            f"regularizer is a {type(regularizer).__name__}. "
            "Pass unfold.Regularizer(derivative), where derivative(t) gives g′(t)."
        )
    grid = np.concatenate([[0.0], np.geomspace(1e-6, 1e6, 6000)])
    slopes = np.array(regularizer.derivative(as_input(grid)).tolist())
    if slopes.shape != grid.shape or not np.isfinite(slopes).all():
        raise ValueError("The regularizer's derivative must give one finite number for each t ≥ 0.")
    if abs(slopes[0]) > 1e-12:
        raise ValueError(f"RHTP needs g′(0) = 0, but this regularizer has g′(0) = {slopes[0]:.3g}.")
    measured = float((np.diff(slopes) / np.diff(grid)).max())
    if regularizer.curvature is None:
        return measured
    if measured > 1.001 * regularizer.curvature:
        raise ValueError(
            f"The regularizer states curvature={regularizer.curvature:.4g}, "
            f"but its g″ reaches {measured:.4g}."
        )
    return regularizer.curvature


def check_weight(weight: float, curvature: float) -> None:
    """Refuse a weight outside the paper's condition γ·g″ < 1."""
    if not weight * curvature < 1:
        raise ValueError(
            f"RHTP needs weight·g″ < 1, but weight={weight:.4g} and g″ reaches {curvature:.4g}, "
            f"which gives {weight * curvature:.4g}. Use a weight below {1 / curvature:.4g}."
        )
