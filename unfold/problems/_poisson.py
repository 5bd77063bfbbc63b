"""Counts with a sparse intensity."""

from typing import Any

import torch
from torch import Tensor

from unfold._tensors import as_tensor, nonzero, real_type
from unfold.problems._composed import Composed, ComposedSystem
from unfold.problems._nonlinear import checked_number
from unfold.problems._normal_equations import Map


class Poisson(Composed):
    """y ~ Poisson(Ax), through the Moreau envelope of the negative log-likelihood.

    This is `Moreau` with prox(z) = (z − s + √((z − s)² + 4sy))/2. The intensity found is Ax.

    Args:
        A: A real matrix or operator, (m, n), such as a frame from `unfold.operators`.
        smoothing: As for `Moreau`.
        normalize: Rank and step x as the coefficients of unit-norm columns. The result is still
            in A's own units.
        fixed: A boolean mask, (n,), of entries that are not sparse, such as a frame's `coarse`.
            They take their values in Aᴴy/`frame_bound` and do not count towards k.
        tolerance: As for `Equation`.
    """

    _scales: Tensor | None
    fixed: Tensor | None

    def __init__(
        self,
        A: Any,
        smoothing: float = 1.0,
        *,
        normalize: bool = False,
        fixed: Any = None,
        tolerance: float = 0.0,
    ) -> None:
        super().__init__(A, tolerance)
        if self.dtype.is_complex:
            raise ValueError("Poisson needs a real A, since Ax is an intensity, but A is complex.")
        self.smoothing = checked_number("smoothing", smoothing, may_be_zero=False)
        scales = None
        if normalize:
            scales, self._column_energy = 1 / nonzero(self.operator.column_norms().detach()), 1.0
        if fixed is not None:
            fixed = self._checked_mask(fixed)
            scales = (~fixed).to(real_type(self.dtype)) * (1 if scales is None else scales)
        self.register_buffer("_scales", scales, persistent=False)
        self.register_buffer("fixed", fixed, persistent=False)

    def _checked_mask(self, fixed: Any) -> Tensor:
        if not self.operator.frame_bound:
            raise ValueError("fixed needs a tight frame, but A has no frame_bound.")
        mask = as_tensor(fixed, "fixed")
        if mask.shape != self.shape[1:] or not ((mask == 0) | (mask == 1)).all():
            raise ValueError(
                f"fixed must hold a boolean for each of the {self.shape[1]} entries of x, "
                f"such as frame.coarse. Its shape is {tuple(mask.shape)}."
            )
        return (mask == 1).to(self.device)

    def _checked(self, y: Tensor) -> Tensor:
        if super()._checked(y).is_complex():
            raise ValueError("Counts must be real, but y is complex.")
        if (negative := y < 0).any():
            raise ValueError(
                f"Counts cannot be negative, but {int(negative.sum())} of them are, down to "
                f"{float(y.detach()[negative].min()):g}. Pass them with no background subtracted."
            )
        return y

    def _pose(self, y: Tensor, k: int | None) -> "_PoissonSystem":
        return _PoissonSystem(self, y)

    def _measure(self, x: Tensor, generator: torch.Generator) -> Tensor:
        intensity = self.operator(x).detach().clamp(min=0)
        return torch.poisson(intensity.cpu(), generator).to(x.device)

    def _step_unit(self) -> float:
        return self.smoothing * (self.operator.frame_bound or 1.0) / self._column_energy


class _PoissonSystem(ComposedSystem):
    def __init__(self, problem: Poisson, y: Tensor) -> None:
        super().__init__(problem, y, problem._scales)
        A, bound = problem.operator, problem.operator.frame_bound or 1.0
        self.width, self.curvature = problem.smoothing * bound, 1 / problem._step_unit()
        self.base = None if problem.fixed is None else problem.fixed * A.adjoint(y) / bound
        self.background = 0.0 if self.base is None else A(self.base)

    def slope(self, z: Tensor) -> Tensor:
        z = z + self.background
        return (z - self.y) / (self.width + prox_roots(z, self.y, self.width)[0])

    def hessian(self, z: Tensor) -> Map:
        prox, other = prox_roots(z + self.background, self.y, self.width)
        weights = other / (prox + other) / self.width
        return lambda v: weights * v

    def _restore(self, x: Tensor) -> Tensor:
        return self.B.scale(x) if self.base is None else self.B.scale(x) + self.base


def prox_roots(z: Tensor, y: Tensor, s: float) -> tuple[Tensor, Tensor]:
    """The prox, which is the positive root of p² − (z − s)p − sy, and the size of the other root.

    The smaller is found from their product, since the formula for it cancels.
    """
    gap = z - s
    square = (gap.square() + 4 * s * y).clamp(min=torch.finfo(z.dtype).tiny)
    larger = (gap.abs() + square.sqrt()) / 2
    smaller = s * y / larger
    return torch.where(gap > 0, larger, smaller), torch.where(gap > 0, smaller, larger)
