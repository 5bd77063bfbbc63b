"""The status of a network's result."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from unfold._solution import Status
from unfold._tensors import real_type, safe_norm
from unfold.layers import State
from unfold.networks._batches import finite_part

if TYPE_CHECKING:
    from unfold.networks._network import Network

_BLOW_UP = 10


def verdict(net: "Network", y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """x, its residual norm and its status.

    It has converged if the last layer left x where it was, or if T(x) has all but vanished.
    """
    y, finite = finite_part(y)
    system = net.problem._pose(y, net.k)
    recent = [system.origin]

    def norm(values: Tensor) -> Tensor:
        return safe_norm(values, (1, 2))[:, 0, 0]

    def remember(state: State) -> None:
        recent[:] = recent[-1], state.x

    x = net._unroll(system, remember).x
    tolerance = math.sqrt(torch.finfo(real_type(x.dtype)).eps)
    before, after = norm(system.direction(system.origin)), norm(system.direction(x))
    settled = (norm(x - recent[0]) <= tolerance * norm(x)) | (after <= tolerance * before)
    status = torch.where(settled, Status.CONVERGED, Status.MAX_ITERATIONS)
    status = torch.where(system.failed, Status.INNER_SOLVE_FAILED, status)
    status = torch.where(after <= _BLOW_UP * before, status, Status.DIVERGED)
    x, residual_norm = system._restore(x), system._residual_norm(x)
    found_nothing = (x == 0).flatten(1).all(1) & (residual_norm > 0)
    status = torch.where(found_nothing, Status.NOT_RECOVERED, status)
    if finite is None:
        return x, residual_norm, status
    return (
        torch.where(finite, x, math.nan),
        torch.where(finite[:, 0, 0], residual_norm, math.nan),
        torch.where(finite[:, 0, 0], status, Status.NOT_FINITE),
    )
