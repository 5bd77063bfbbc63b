"""What one layer hands to the next."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from unfold.layers._selection import Support

if TYPE_CHECKING:
    from unfold.problems._problem import System


class State:
    """A batch on its way through the layers. A method that remembers more subclasses this.

    Attributes:
        system: The problem with this batch's measurements. `system.direction(x)` is −T(x), and
            `system.solve(support, start)` the solution on a support.
        x: The last layer's estimate, (batch, channels, n).
        v: The velocity, which is never thresholded.
        support: The last layer's support.
    """

    def __init__(self, system: "System") -> None:
        self.system = system
        self.x = self.v = system.origin
        self.support = Support(torch.zeros_like(self.x[:, :1], dtype=torch.bool), None, 0)

    def descend(self, step: Tensor | float, momentum: Tensor | float) -> Tensor:
        """Set v = momentum·v + step·direction(x), and return x + v."""
        self.v = momentum * self.v + step * self.system.direction(self.x)
        return self.x + self.v
