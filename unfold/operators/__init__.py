"""Linear maps that stand for A."""

from unfold.operators._base import Operator
from unfold.operators._convert import as_operator
from unfold.operators._dense import Dense

__all__ = ["Dense", "Operator", "as_operator"]
