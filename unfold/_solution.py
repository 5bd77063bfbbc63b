"""What a solver returns."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any


class Status(IntEnum):
    """How the recovery of one signal ended. Arrays of these compare elementwise."""

    CONVERGED = 0
    """The method's stopping rule was met."""
    MAX_ITERATIONS = 1
    """The iterations or layers ran out while the estimate was still moving."""
    CYCLED = 2
    """The supports repeat in a cycle."""
    DIVERGED = 3
    """The estimate grew without bound. A smaller step may help."""
    NOT_RECOVERED = 4
    """No sparse x was found that explains y: x is not sparse enough, or y is mostly noise."""
    NOT_FINITE = 5
    """y holds NaN or infinity, so x is NaN."""
    INNER_SOLVE_FAILED = 6
    """The solve on the support did not converge."""


@dataclass(frozen=True)
class Solution:
    """Recovered signals. The fields are NumPy arrays or tensors, as y was.

    Attributes:
        x: The estimates, (..., n).
        support: A boolean mask shaped like x.
        residual_norm: ‖y − Ax‖ for each signal; ‖T(x)‖ on the support for other problems.
        iterations: The iterations or layers spent on each signal.
        status: A `Status` for each signal.
    """

    x: Any
    support: Any
    residual_norm: Any
    iterations: Any
    status: Any


class RecoveryWarning(UserWarning):
    """Some results of a call cannot be trusted. `Solution.status` says which and why."""
