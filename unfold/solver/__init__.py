"""Recovery with nothing to train or tune. Import its names from `unfold`."""

from unfold.solver._solver import Solver, solve

__all__ = ["Solver", "solve"]
