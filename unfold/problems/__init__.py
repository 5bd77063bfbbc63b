"""Problems T(x, y) = 0 that go where the matrix goes."""

from unfold.problems._equation import Equation
from unfold.problems._logistic import Logistic
from unfold.problems._moreau import Moreau
from unfold.problems._poisson import Poisson
from unfold.problems._problem import Problem

__all__ = ["Equation", "Logistic", "Moreau", "Poisson", "Problem"]
