"""Square blocks of an image, and the linear algebra of one matrix that measures them all."""

import math

import torch
from torch import Tensor

from unfold._tensors import KindPreservingModule

_NEIGHBOUR_CORRELATION = 0.95
# So much larger than a pixel's variance that no brightness is preferred to another.
_MEAN_VARIANCE = 1e4


def to_blocks(images: Tensor, side: int) -> Tensor:
    """(..., height, width) as (..., rows, columns, side²)."""
    return images.unflatten(-1, (-1, side)).unflatten(-3, (-1, side)).transpose(-3, -2).flatten(-2)


def from_blocks(blocks: Tensor, side: int) -> Tensor:
    """The inverse of `to_blocks`."""
    return blocks.unflatten(-1, (side, side)).transpose(-3, -2).flatten(-2).flatten(-3, -2)


class BlockMatrix(KindPreservingModule):
    """A real matrix, (m, side²), reduced to orthonormal rows so that only its row space matters.

    Attributes:
        whitener: (m, rank). `y @ whitener` is what `rows` would have measured.
        rows: (rank, side²), orthonormal.
        smooth_rows: (rank, side²). Whitened measurements times this are the linear MMSE estimate,
            for pixels whose correlation is 0.95 to the power of their distance.
    """

    whitener: Tensor
    rows: Tensor
    smooth_rows: Tensor

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        self.side = math.isqrt(matrix.shape[1])
        exact = matrix.detach().cpu().double()
        left, values, rows = torch.linalg.svd(exact, full_matrices=False)
        # Weaker directions hold little but the rounding of single-precision measurements.
        strong = values > 1e-5 * values[0]
        rows = rows[strong]
        places = torch.cartesian_prod(*[torch.arange(self.side, dtype=torch.float64)] * 2)
        seen = rows @ (_NEIGHBOUR_CORRELATION ** torch.cdist(places, places) + _MEAN_VARIANCE)
        for name, value in {
            "whitener": left[:, strong] / values[strong],
            "rows": rows,
            "smooth_rows": torch.linalg.solve(seen @ rows.T, seen),
        }.items():
            self.register_buffer(name, value.to(matrix.device, matrix.dtype), persistent=False)
