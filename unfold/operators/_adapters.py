"""The user's own maps as operators: a pair of torch functions, or a SciPy `LinearOperator`."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold._tensors import as_tensor, real_type, with_precision
from unfold.operators._dot_test import random_rows
from unfold.operators._transform import Transform, checked_shape, through_adjoint

_Map = Callable[[Tensor], Tensor]
# What torch raises for a tensor of the wrong shape or type.
_REFUSALS = (RuntimeError, ValueError, IndexError, TypeError)


def _matrix_shape(shape: Sequence[int]) -> tuple[int, int]:
    lengths = checked_shape(shape)
    if len(lengths) != 2:
        raise ValueError(f"An operator's shape must be (m, n), but it is {lengths}.")
    return lengths


def _stacked(name: str, results: Sequence[Tensor], size: int) -> Tensor:
    if results[0].numel() != size:
        raise ValueError(
            f"A's {name} must return {size} entries a signal, "
            f"but it returned shape {tuple(results[0].shape)}."
        )
    return torch.stack(list(results)).reshape(-1, size)


class FunctionPair(Transform):
    """A linear map given by two torch functions.

    They may take a batch, (count, n), or only one signal, (n,); a batch is faster. Those that
    work in one precision only, say by holding a tensor, are called in that one.

    Args:
        forward: x ↦ Ax.
        adjoint: y ↦ Aᴴy.
        shape: (m, n).
        dtype: A type that the functions take: a complex one if A is complex.
        device: Where the functions work.
    """

    def __init__(
        self,
        forward: _Map,
        adjoint: _Map,
        shape: Sequence[int],
        dtype: torch.dtype = torch.float32,
        device: torch.device | str = "cpu",
    ) -> None:
        super().__init__(_matrix_shape(shape), dtype)
        self.to(device)
        self.forward_map, self.adjoint_map, self._native = forward, adjoint, dtype
        self._takes_batches, self._takes_any_precision = False, True
        m, n = self.shape
        with torch.no_grad():
            x, y = random_rows(self, 2, n), random_rows(self, 2, m)
            try:
                expected = self._forward(x), self._adjoint(y)
            except RuntimeError as error:
                raise ValueError(
                    f"The functions must take {dtype} signals of {n} and {m} entries. "
                    f"Are shape and dtype right? They raised: {error}"
                ) from error
            with suppress(*_REFUSALS):
                self._takes_batches = all(
                    got.shape == want.shape and (got - want).norm() <= 1e-4 * want.norm()
                    for got, want in zip((forward(x), adjoint(y)), expected, strict=True)
                )
            other = torch.float32 if real_type(dtype) == torch.float64 else torch.float64
            other = with_precision(other, dtype.is_complex)
            try:
                self._forward(x.to(other)), self._adjoint(y.to(other))
            except _REFUSALS:
                self._takes_any_precision = False

    def _call(self, name: str, function: _Map, x: Tensor, size: int) -> Tensor:
        given = x if self._takes_any_precision else x.to(self._native)
        if self._takes_batches:
            result = function(given)
        else:
            result = _stacked(name, [function(row) for row in given], size)
        if result.is_complex() and not x.is_complex():
            raise ValueError(f"A's {name} returns complex numbers. Pass dtype=torch.complex64.")
        return result.to(x.dtype)

    def _forward(self, x: Tensor) -> Tensor:
        return self._call("forward", self.forward_map, x, self.shape[0])

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._call("adjoint", self.adjoint_map, y, self.shape[1])


class SciPyOperator(Transform):
    """Anything with `shape`, `matvec` and `rmatvec`. It runs in NumPy, a signal at a time."""

    def __init__(self, A: Any) -> None:
        dtype = as_tensor(np.empty(0, getattr(A, "dtype", None)), "A").dtype
        super().__init__(_matrix_shape(A.shape), dtype)
        self.wrapped = A

    def _call(self, name: str, x: Tensor, size: int) -> Tensor:
        # A copy, since the user's code may write into its argument or reuse its result.
        rows = x.numpy(force=True).copy()
        try:
            method = getattr(self.wrapped, name)
            results = [as_tensor(np.array(method(row)), f"A.{name}(x)") for row in rows]
        except NotImplementedError as error:
            raise ValueError(f"A has no {name}. Recovery needs both A and its adjoint.") from error
        result = _stacked(name, results, size)
        if result.is_complex() and not x.is_complex():
            raise ValueError(f"A.{name} returns complex numbers. Give A a complex dtype.")
        return result.to(x.device, x.dtype)

    def _matvec(self, x: Tensor) -> Tensor:
        return self._call("matvec", x, self.shape[0])

    def _rmatvec(self, y: Tensor) -> Tensor:
        return self._call("rmatvec", y, self.shape[1])

    def _forward(self, x: Tensor) -> Tensor:
        return through_adjoint(x, self._matvec, self._rmatvec)

    def _adjoint(self, y: Tensor) -> Tensor:
        return through_adjoint(y, self._rmatvec, self._matvec)
