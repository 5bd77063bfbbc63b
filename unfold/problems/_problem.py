"""What a network needs of a problem: a direction, and the solution on a support."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from unfold._checks import check_measurement_shape
from unfold._tensors import KindPreservingModule, safe_norm
from unfold.layers import Support


class Root(NamedTuple):
    """The solution on a support, found without gradients.

    Attributes:
        x: Zero off the support, with T(x) = 0 on it.
        inverse: Applies the inverse of T's Jacobian on the support, and is zero off it. It must be
            differentiable in its argument.
        failed: For each signal, (batch,), whether the solve fell short.
    """

    x: Tensor
    inverse: Callable[[Tensor], Tensor]
    failed: Tensor


class System:
    """A problem together with one batch of measurements. Its x is (batch, channels, n)."""

    def __init__(self, origin: Tensor) -> None:
        self.origin = origin
        self.failed = torch.zeros_like(origin[:, 0, 0], dtype=torch.bool)

    def direction(self, x: Tensor) -> Tensor:
        """−T(x), which is Aᴴ(y − Ax) for least squares."""
        raise NotImplementedError

    def solve(self, support: Support, start: Tensor) -> Tensor:
        """The x on the support with T(x) = 0 there, sought from `start`.

        Its gradient is implicit: that of the root of M·T(x) + (I − M)·x, where M is the soft mask.
        So nothing of the search is kept for the backward pass but the last Jacobian.
        """
        with torch.no_grad():
            x, inverse, self.failed = self._root(support, start.detach())
        if not torch.is_grad_enabled():
            return x
        # One Newton step from the root. It is zero in value and has the root's derivative.
        nudge, held = support.nudge, torch.zeros_like(x)
        if nudge is not None:
            held, x = nudge * x, x + nudge * self.direction(x).detach()
        misfit = self.direction(x) + held
        return x + inverse(misfit - misfit.detach()) if misfit.requires_grad else x

    def _root(self, support: Support, start: Tensor) -> Root:
        raise NotImplementedError

    def _restore(self, x: Tensor) -> Tensor:
        """x in the user's units."""
        return x

    def _residual_norm(self, x: Tensor) -> Tensor:
        """For each signal, (batch,), in the user's units."""
        return safe_norm(torch.where(x != 0, self.direction(x), 0), (1, 2))[:, 0, 0]


def checked_measurements(y: Tensor, shape: tuple[int, int]) -> Tensor:
    check_measurement_shape(y.shape, shape)
    return y


class Problem(KindPreservingModule):
    """The base of the problems. For one of your own, use `Equation`.

    Attributes:
        shape: (m, n): the entries of y and of x.
    """

    shape: tuple[int, int]

    @property
    def dtype(self) -> torch.dtype:
        raise NotImplementedError

    @property
    def device(self) -> torch.device:
        raise NotImplementedError

    def _most_entries(self) -> tuple[int, int]:
        """The shape whose smaller side bounds k."""
        return self.shape[1], self.shape[1]

    def _checked(self, y: Tensor) -> Tensor:
        """y, (..., m), as `_pose` takes it. Refuses what cannot be a measurement."""
        return checked_measurements(y, self.shape)

    def _pose(self, y: Tensor, k: int | None) -> System:
        """The system for finite y, (batch, channels, m), whose x has about k nonzeros."""
        raise NotImplementedError

    def _measure(self, x: Tensor, generator: torch.Generator) -> Tensor:
        """The y that goes with x, for training on signals alone. `generator` is on the CPU."""
        raise ValueError(
            f"{type(self).__name__} cannot make measurements from signals. "
            "Train on pairs: unfold.fit(net, (X, Y))."
        )

    def _step_unit(self) -> float:
        """The step that plays the part of 1 on a matrix with unit columns."""
        return 1.0

    def _working_entries(self, size: int) -> int:
        """About how many numbers one signal needs at once, with `size` entries kept."""
        return 12 * sum(self.shape) + 3 * size * size
