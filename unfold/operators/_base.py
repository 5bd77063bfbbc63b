"""The linear map that stands for A."""

import torch
from torch import Tensor

from unfold._tensors import KindPreservingModule, squared, with_precision

_NORM_PROBES = 64


class Operator(KindPreservingModule):
    """A linear map from (..., n) to (..., m), known by what it does.

    A subclass gives `forward` and `adjoint`. Both take real or complex tensors with any leading
    axes, answer in the precision of their input, and are differentiable in it.

    Args:
        shape: (m, n).
        dtype: Whether the entries are real or complex, and the precision to work in by default.
        frame_bound: The constant c, if AAᴴ = c·I. Such an operator needs no preconditioning.
    """

    _anchor: Tensor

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

    def column_norms(self) -> Tensor:
        """The norm of each column, (n,). Estimated from seeded probes unless a subclass knows."""
        generator = torch.Generator().manual_seed(0)
        total = torch.zeros(self.shape[1], dtype=with_precision(self.dtype, False))
        for _ in range(_NORM_PROBES // 8):
            signs = torch.randint(2, (8, self.shape[0]), generator=generator) * 2 - 1
            total += squared(self.adjoint(signs.to(self.device, self.dtype))).sum(0).cpu()
        return (total / _NORM_PROBES).sqrt().to(self.device)

    def extra_repr(self) -> str:
        return f"shape={self.shape}"
