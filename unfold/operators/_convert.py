"""Whatever the user passed as A, as an operator."""

from typing import Any

from unfold.operators._base import Operator
from unfold.operators._dense import Dense


def as_operator(A: Any) -> Operator:
    """Wrap an array or a tensor."""
    return A if isinstance(A, Operator) else Dense(A)
