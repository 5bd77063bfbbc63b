"""T(x) = 0 as the generalised methods see it: T's values, and its root on a support."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import scipy.optimize

from unfold.reference._algebra import Array, adjoint, least_squares, norm, restrict, zeros
from unfold.reference._driver import ROUNDING
from unfold.reference._inputs import as_double

_ACCEPTED = 1e-8


class Equation(Protocol):
    origin: Array

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """T(x), and the residual by which x is judged."""

    def solve(self, S: Array, start: Array) -> tuple[Array, bool]:
        """A z supported on S with T(z) = 0 on S, and whether one was found."""


class NormalEquation:
    """T(x) = Aᴴ(Ax − y), solved by least squares."""

    def __init__(self, A: Array, y: Array) -> None:
        self.A, self.y, self.origin = A, y, zeros(A, y)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        r = self.y - self.A @ x
        return -adjoint(self.A, r), r

    def solve(self, S: Array, start: Array) -> tuple[Array, bool]:
        return least_squares(self.A, self.y, S), True


class AnyEquation:
    """The user's T, solved by a root finder: it need not be a gradient, so no minimiser will do.

    The unknown is complex if T(0) is.
    """

    def __init__(self, T: Callable[[Array], Any], n: int) -> None:
        if not callable(T):
            raise TypeError(f"T must be a function that maps x to T(x), not a {type(T).__name__}.")
        self.T, self.n = T, n
        at_origin = self._evaluate(np.zeros(n))
        self.origin, self.scale = np.zeros_like(at_origin), norm(at_origin)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        value = self._evaluate(x)
        if np.iscomplexobj(value) and not np.iscomplexobj(x):
            raise ValueError("T returned complex values, but T(0) was real. Make T(0) complex too.")
        value = value.astype(x.dtype)
        return value, value

    def solve(self, S: Array, start: Array) -> tuple[Array, bool]:
        start = restrict(start, S)
        unit = np.abs(start).max() or self.scale

        # SciPy sizes its differences by each unknown, so all unknowns are made to start at one.
        def place(w: Array) -> Array:
            z = start.copy()
            z[S] += unit * (w - 1).view(start.dtype)
            return z

        def on_support(w: Array) -> Array:
            return self(place(w))[0][S].view(np.float64)

        best = np.ones(start[S].view(np.float64).shape)
        least = norm(on_support(best))
        # Powell's method is quick; Levenberg–Marquardt also copes with a singular Jacobian.
        for method, enough in (("hybr", ROUNDING), ("lm", 100 * ROUNDING)):
            if not least <= enough * self.scale:
                found = scipy.optimize.root(on_support, best, method=method, tol=1e-15)
                if norm(found.fun) < least:
                    best, least = found.x, norm(found.fun)
        return place(best), least <= _ACCEPTED * self.scale

    def _evaluate(self, x: Array) -> Array:
        value = as_double(self.T(x.copy()), "T(x)")
        if value.shape != (self.n,):
            raise ValueError(
                f"T must return one value for each of the n = {self.n} entries of x, "
                f"but T(x) has shape {value.shape}."
            )
        return value
