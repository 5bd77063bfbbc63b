"""Fused CPU kernels. Internal: NumPy arrays in and out, and no promise of stability."""

from unfold.kernels._adaptive import run_adaptive, settle_adaptive
from unfold.kernels._controller import Controls
from unfold.kernels._greedy import greedy, refit
from unfold.kernels._layers import run_layers
from unfold.kernels._matrix import Matrix
from unfold.kernels._pursuit import Pursuit
from unfold.kernels._residuals import residual_norms
from unfold.kernels._rotated import Rotated
from unfold.kernels._table import Table

__all__ = [
    "Controls",
    "Matrix",
    "Pursuit",
    "Rotated",
    "Table",
    "greedy",
    "refit",
    "residual_norms",
    "run_adaptive",
    "run_layers",
    "settle_adaptive",
]
