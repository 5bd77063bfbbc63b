"""Operators made of others: `A @ B` and `A.H`."""

import math
from typing import Any

import torch
from torch import Tensor

from unfold._tensors import real_type
from unfold.operators._base import Operator
from unfold.operators._convert import as_operator


def _unitary_bound(A: Operator) -> float | None:
    """The c in AᴴA = c·I, which a square tight frame has too."""
    return A.frame_bound if A.shape[0] == A.shape[1] else None


class Composition(Operator):
    """x ↦ outer(inner(x)). It is tight if both are."""

    def __init__(self, outer: Any, inner: Any) -> None:
        if getattr(inner, "ndim", 2) == 1:
            raise ValueError("A @ B composes two operators. To apply A to signals, call A(x).")
        outer, inner = as_operator(outer), as_operator(inner)
        if outer.shape[1] != inner.shape[0]:
            raise ValueError(
                f"Cannot compose shapes {outer.shape} and {inner.shape}: the first takes "
                f"{outer.shape[1]} entries but the second gives {inner.shape[0]}."
            )
        bounds = outer.frame_bound, inner.frame_bound
        super().__init__(
            (outer.shape[0], inner.shape[1]),
            torch.promote_types(outer.dtype, inner.dtype),
            bounds[0] * bounds[1] if bounds[0] and bounds[1] else None,
        )
        self._anchor = self._anchor.to(outer.device)
        self.outer, self.inner = outer, inner

    def forward(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def column_norms(self) -> Tensor:
        if bound := _unitary_bound(self.outer):
            return math.sqrt(bound) * self.inner.column_norms().to(real_type(self.dtype))
        return super().column_norms()


class Adjoint(Operator):
    """Aᴴ."""

    def __init__(self, A: Operator) -> None:
        A = as_operator(A)
        super().__init__((A.shape[1], A.shape[0]), A.dtype, _unitary_bound(A))
        self.original = A

    @property
    def dtype(self) -> torch.dtype:
        return self.original.dtype

    @property
    def device(self) -> torch.device:
        return self.original.device

    @property
    def H(self) -> Operator:
        return self.original

    def forward(self, x: Tensor) -> Tensor:
        return self.original.adjoint(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.original(y)

    def column_norms(self) -> Tensor:
        if bound := self.original.frame_bound:
            dtype = real_type(self.dtype)
            return torch.full((self.shape[1],), math.sqrt(bound), dtype=dtype, device=self.device)
        return super().column_norms()
