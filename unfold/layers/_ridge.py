"""Preconditioning with a ridge that suits each signal's noise."""

import math

import torch
from torch import Tensor

from unfold._tensors import nonzero, squared

# The ridges that are weighed, relative to the mean squared singular value.
LEAST_LOG_RIDGE, MOST_LOG_RIDGE, RIDGES = math.log(1e-10), math.log(30.0), 24
PRIOR_WIDTH = 1.5


def estimate_log_ridge(residual: Tensor, power: Tensor, prior: Tensor) -> Tensor:
    """log λ for each signal, (batch, 1, 1): the mean of its posterior on a grid.

    In A's singular basis the residual's entry i has variance v·(s_i² + λ), where v is the error
    of the estimate and λ·v the noise. So the residual's tilt across the spectrum tells λ. Where
    the spectrum is too flat to tell, the learned `prior` decides.

    Args:
        residual: (batch, channels, rows).
        power: s², with mean 1 over its nonzeros, (rows,).
        prior: The centre of a normal prior on log λ, (batch, 1, 1).
    """
    grid = torch.linspace(
        LEAST_LOG_RIDGE, MOST_LOG_RIDGE, RIDGES, dtype=power.dtype, device=power.device
    )
    used = (power > 0)[:, None]
    variances = power[:, None] + grid.exp()
    energy = squared(residual / nonzero(residual.detach().abs().amax((1, 2), keepdim=True)))
    scale = nonzero(energy.sum(1, keepdim=True) @ (used / variances))
    misfit = (used * variances.log()).sum(0) + used.sum() * scale.log()
    draws = residual.shape[1] * (2 if residual.is_complex() else 1)
    is_informative = energy.sum((1, 2), keepdim=True) > 0
    logits = -draws / 2 * misfit * is_informative - ((grid - prior) / PRIOR_WIDTH).square() / 2
    return (logits.softmax(-1) * grid).sum(-1, keepdim=True)
