"""Whatever the user passed as A, as an operator."""

from typing import Any
from weakref import WeakSet

from unfold.operators._adapters import FunctionPair, SciPyOperator
from unfold.operators._base import Operator
from unfold.operators._dense import Dense
from unfold.operators._dot_test import dot_test
from unfold.operators._sparse import Sparse

_TESTED: WeakSet[Operator] = WeakSet()


def as_operator(A: Any) -> Operator:
    """Wrap an array, a tensor, a SciPy sparse matrix or anything with `matvec` and `rmatvec`.

    An operator is returned as it is. One that runs the user's code must first pass a dot test,
    which also finds its `frame_bound` if it has one.
    """
    operator = A if isinstance(A, Operator) else _wrap(A)
    if _runs_users_code(operator) and operator not in _TESTED and operator.device.type != "meta":
        bound = dot_test(operator)
        # An operator that is being trained will not stay tight.
        if operator.frame_bound is None and not list(operator.parameters()):
            operator.frame_bound = bound
        _TESTED.add(operator)
    return operator


def _wrap(A: Any) -> Operator:
    if hasattr(A, "tocsr"):
        return Sparse(A)
    if hasattr(A, "matvec"):
        if not hasattr(A, "rmatvec"):
            raise ValueError("A has no rmatvec. Recovery needs both A and its adjoint.")
        return SciPyOperator(A)
    if callable(A) or (isinstance(A, tuple | list) and any(map(callable, A[:2]))):
        raise ValueError(
            "Functions do not say how large A is. "
            "Pass unfold.operators.FunctionPair(forward, adjoint, shape=(m, n))."
        )
    return Dense(A)


def _runs_users_code(A: Operator) -> bool:
    is_ours = type(A).__module__.startswith("unfold.")
    return not is_ours or isinstance(A, FunctionPair | SciPyOperator)
