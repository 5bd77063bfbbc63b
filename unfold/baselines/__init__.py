"""Other people's methods, for comparison.

The fixed methods work in NumPy and double precision. Each takes a matrix A and y of shape (..., m),
and returns an `unfold.Solution` with one status a signal.
"""

from unfold.baselines._l1 import basis_pursuit, fista
from unfold.baselines._omp import omp
from unfold.baselines._thresholding import fliht, hbht, niht

__all__ = ["basis_pursuit", "fista", "fliht", "hbht", "niht", "omp"]
