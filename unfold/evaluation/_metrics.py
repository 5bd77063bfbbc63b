"""How close estimates are to the truth. Takes NumPy arrays and tensors alike."""

from dataclasses import dataclass
from typing import Any

import numpy as np

EXACT = 1e-3
"""A signal counts as recovered exactly when its relative error is below this."""

_FLOOR = 1e-32  # Below double precision's rounding, so that no error at all still has a figure.


@dataclass(frozen=True)
class Accuracy:
    """Three figures to read together, since a few failed signals rule the first.

    Attributes:
        nmse_db: The pooled NMSE, 10·log₁₀(Σ‖x̂ − x‖²/Σ‖x‖²).
        median_db: The median over signals of 10·log₁₀(‖x̂ − x‖²/‖x‖²).
        exact: The share of signals with ‖x̂ − x‖/‖x‖ < 1e-3.
    """

    nmse_db: float
    median_db: float
    exact: float


def accuracy(estimate: Any, truth: Any, signal_axes: int = 1) -> Accuracy:
    """Score estimates. An estimate that is not finite has an infinite error.

    Args:
        estimate: (..., n).
        truth: Of the same shape.
        signal_axes: How many of the last axes make one signal: 2 for (..., channels, n).
    """
    return summarise(*_squared_norms(estimate, truth, signal_axes))


def summarise(errors: np.ndarray, energies: np.ndarray) -> Accuracy:
    """The figures from each signal's ‖x̂ − x‖² and ‖x‖²."""
    errors = np.where(np.isnan(errors), np.inf, errors)
    each = _ratio(errors, energies)
    return Accuracy(
        nmse_db=float(decibels(_ratio(errors.sum(), energies.sum()))),
        median_db=float(decibels(np.median(each))),
        exact=float(np.mean(each < EXACT**2)),
    )


def relative_errors(estimate: Any, truth: Any, signal_axes: int = 1) -> np.ndarray:
    """‖x̂ − x‖/‖x‖ for each signal."""
    return np.sqrt(_ratio(*_squared_norms(estimate, truth, signal_axes)))


def decibels(power: Any) -> np.ndarray:
    """10·log₁₀ of a ratio of powers, and at least −320."""
    return 10 * np.log10(np.maximum(power, _FLOOR))


def _squared_norms(estimate: Any, truth: Any, signal_axes: int) -> tuple[np.ndarray, np.ndarray]:
    estimate, truth = _in_double(estimate), _in_double(truth)
    if estimate.shape != truth.shape or truth.size == 0:
        raise ValueError(
            f"The estimates have shape {estimate.shape} and the true signals {truth.shape}, "
            "but the two must be alike and not empty."
        )
    if not np.isfinite(truth).all():
        raise ValueError("The true signals hold NaN or infinity.")
    axes = tuple(range(-signal_axes, 0))
    unit = np.abs(truth).max() or 1.0
    with np.errstate(over="ignore", invalid="ignore"):
        errors = np.sum(np.abs((estimate - truth) / unit) ** 2, axes)
    return np.where(np.isnan(errors), np.inf, errors), np.sum(np.abs(truth / unit) ** 2, axes)


def _ratio(errors: Any, energies: Any) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(errors == 0, 0.0, errors / energies)


def _in_double(values: Any) -> np.ndarray:
    array = values.numpy(force=True) if hasattr(values, "detach") else np.asarray(values)
    return array.astype(np.result_type(array, np.float64), copy=False)
