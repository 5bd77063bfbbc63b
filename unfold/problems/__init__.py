"""Problems T(x, y) = 0 that go where the matrix goes."""

from unfold.problems._problem import Problem

__all__ = ["Problem"]
