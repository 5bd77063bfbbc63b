"""Running a method on y = Ax: the change of units before it, and back after it."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from unfold._checks import check_k
from unfold._solution import Solution, Status
from unfold.reference._algebra import Array, magnitudes, nonzero_singular, norm, zeros
from unfold.reference._driver import Callback, Iterate, drive
from unfold.reference._inputs import WorkingK, as_system, inner_sizes

Method = Callable[[Array, Array, Iterable[int]], Iterator[Iterate]]


def run(
    method: Method,
    A: Any,
    y: Any,
    k: int,
    max_iterations: int,
    working_k: WorkingK = None,
    precondition: bool = False,
    normalize: bool = False,
    callback: Callback = None,
    *,
    tolerance: float = 0.0,
    axes: int = 1,
) -> Solution:
    """Check the arguments, and drive `method(A, y, sizes)` from x = 0."""
    A, y = as_system(A, y, axes)
    k = check_k(k, A.shape)
    inner = inner_sizes(k, working_k, max_iterations, A.shape)
    if not np.isfinite(y).all():
        return not_finite(zeros(A, y))

    B, z, units = A, y, np.ones(A.shape[1])
    if normalize:
        lengths = magnitudes(A)
        units /= np.where(lengths > 0, lengths, 1)
        B = A * units
    if precondition and B.any():
        P = _whitener(B)
        B, z = np.asfortranarray(P @ B), z @ P.T
    if normalize and z.any():
        amplitude = norm(z) / math.sqrt(k * (z.size // len(A)))
        z, units = z / amplitude, units * amplitude

    watch = None if callback is None else lambda x: callback(x * units)
    x, count, status = drive(
        lambda sizes: method(B, z, sizes), zeros(A, y), norm(z), inner, k, tolerance, watch
    )
    return solution(A, y, x * units, count, status)


def solution(A: Array, y: Array, x: Array, iterations: int, status: Status) -> Solution:
    """The result for one signal. Its channels share a support."""
    support = np.broadcast_to(magnitudes(x) > 0, x.shape).copy()
    return Solution(x, support, norm(y - x @ A.T), iterations, status)


def not_finite(like: Array) -> Solution:
    """The result for data that hold NaN or infinity."""
    nothing = np.zeros(like.shape, dtype=bool)
    return Solution(np.full_like(like, np.nan), nothing, math.nan, 0, Status.NOT_FINITE)


def _whitener(A: Array) -> Array:
    """P = (AAᴴ)^(−1/2) on A's range, scaled so that the mean of PA's column norms is 1."""
    U, s, Vh = np.linalg.svd(A, full_matrices=False)
    rank = nonzero_singular(s, A.shape)
    return (U[:, rank] / s[rank]) @ U[:, rank].conj().T / np.linalg.norm(Vh[rank], axis=0).mean()
