"""Fused CPU kernels. Internal: NumPy arrays in and out, and no promise of stability."""

from unfold.kernels._greedy import greedy, refit
from unfold.kernels._layers import Table, run_layers
from unfold.kernels._matrix import Matrix
from unfold.kernels._pursuit import Pursuit

__all__ = ["Matrix", "Pursuit", "Table", "greedy", "refit", "run_layers"]
