"""The linear map that stands for A."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from unfold._tensors import KindPreservingModule, real_type, safe_norm

_NORM_PROBES = 64
_EXACT_ENTRIES = 2**24
_CHUNK_ENTRIES = 2**21


class Operator(KindPreservingModule):
    """A linear map from (..., n) to (..., m), known by what it does.

    A subclass gives `forward` and `adjoint`. Both take real or complex tensors with any leading
    axes, answer in the precision of their input, and are differentiable in it. `A @ B` is
    a composition and `A.H` the adjoint.

    Args:
        shape: (m, n).
        dtype: Whether the entries are real or complex, and the precision to work in by default.
        frame_bound: The constant c, if AAᴴ = c·I. Such an operator needs no preconditioning.
    """

    _anchor: Tensor
    # Makes NumPy leave `array @ operator` to `__rmatmul__`.
    __array_ufunc__ = None

    def __init__(
        self,
        shape: tuple[int, int],
        dtype: torch.dtype = torch.float32,
        frame_bound: float | None = None,
    ) -> None:
        super().__init__()
        self.shape = shape
        self.frame_bound = frame_bound
        # Follows `.to()`, so that an operator with no tensors of its own still has a device.
        self.register_buffer("_anchor", torch.empty(0, dtype=dtype), persistent=False)

    @property
    def dtype(self) -> torch.dtype:
        return self._anchor.dtype

    @property
    def device(self) -> torch.device:
        return self._anchor.device

    def forward(self, x: Tensor) -> Tensor:
        """Ax."""
        raise NotImplementedError

    def adjoint(self, y: Tensor) -> Tensor:
        """Aᴴy."""
        raise NotImplementedError

    @property
    def H(self) -> "Operator":
        """Aᴴ as an operator, (n, m). It shares this one's tensors."""
        from unfold.operators._algebra import Adjoint

        return Adjoint(self)

    def __matmul__(self, other: Any) -> "Operator":
        from unfold.operators._algebra import Composition

        return Composition(self, other)

    def __rmatmul__(self, other: Any) -> "Operator":
        from unfold.operators._algebra import Composition

        return Composition(other, self)

    def column_norms(self) -> Tensor:
        """The norm of each column, (n,).

        Unless a subclass knows them, they are exact for a small operator and estimated from seeded
        probes, to about a tenth, for a large one.
        """
        m, n = self.shape
        is_small = m * n <= _EXACT_ENTRIES or min(m, n) <= _NORM_PROBES
        if is_small and n < m:
            return torch.cat([safe_norm(self(rows), -1)[:, 0] for rows in basis(self, n)])
        norms = torch.zeros(n, dtype=real_type(self.dtype), device=self.device)
        for rows in basis(self, m) if is_small else _sign_probes(self):
            norms = torch.hypot(norms, safe_norm(self.adjoint(rows), 0)[0])
        return norms

    def extra_repr(self) -> str:
        return f"shape={self.shape}"


def _chunk_size(A: Operator) -> int:
    return max(1, _CHUNK_ENTRIES // max(A.shape))


def basis(A: Operator, size: int) -> Iterator[Tensor]:
    """The rows of the identity, as many at a time as A can take in little memory."""
    positions = torch.arange(size, device=A.device)
    for chosen in positions.split(_chunk_size(A)):
        yield (chosen[:, None] == positions).to(A.dtype)


def _sign_probes(A: Operator) -> Iterator[Tensor]:
    """Random rows whose outer products sum to the identity on average."""
    generator = torch.Generator().manual_seed(0)
    for chosen in torch.arange(_NORM_PROBES).split(_chunk_size(A)):
        signs = torch.randint(2, (len(chosen), A.shape[0]), generator=generator) * 2 - 1
        yield signs.to(A.device, A.dtype) / _NORM_PROBES**0.5
