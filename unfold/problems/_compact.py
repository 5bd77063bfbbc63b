"""Vectors on a support, packed to a fixed length."""

import torch
from torch import Tensor

from unfold.layers import Support


class Packing:
    """The support's coordinates in ascending order, padded to `support.size` places.

    Attributes:
        indices: (batch, 1, size). Padding points at coordinate 0.
        used: Which places are not padding.
    """

    def __init__(self, support: Support) -> None:
        mask, size = support.mask, support.size
        self.n = mask.shape[-1]
        counts = mask.cumsum(-1)
        coordinates = torch.arange(self.n, device=mask.device).expand_as(counts)
        # Every coordinate off the support goes to one spare place, which is then cut off.
        places = torch.where(mask, counts - 1, size)
        spare = counts.new_zeros((mask.shape[0], 1, size + 1))
        self.indices = spare.scatter(-1, places, coordinates)[..., :size]
        self.used = torch.arange(size, device=mask.device) < counts[..., -1:]

    def pack(self, x: Tensor) -> Tensor:
        return torch.where(self.used, x.gather(-1, self.indices.expand(-1, x.shape[1], -1)), 0)

    def unpack(self, values: Tensor) -> Tensor:
        x = values.new_zeros((values.shape[0], values.shape[1], self.n))
        return x.scatter_add(-1, self.indices.expand_as(values), torch.where(self.used, values, 0))
