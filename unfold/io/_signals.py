"""Matrices and signals from files, with the signals turned to lie along the last axis."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from unfold._memory import require_memory
from unfold.io._read import read_array
from unfold.io._variable import format_shape


class Signals(NamedTuple):
    """Signals as (..., length), perhaps still on disk, and whether the file had them in columns."""

    values: np.ndarray
    transposed: bool

    def load(self) -> np.ndarray:
        """All of them in memory, as (count, ..., length)."""
        require_memory(_working_size(self.values), f"Loading {format_shape(self.values.shape)}")
        return in_working_type(np.atleast_2d(self.values))


@dataclass(frozen=True)
class Reader:
    """Reads files with the user's answers to what a file leaves open. See `read_array`."""

    signals_in: str | None = None
    decimal: str | None = None
    numbering: str | None = None

    def matrix(self, source: str) -> Any:
        """A finite matrix in memory, dense or sparse as it was stored."""
        A = read_array(source, self.decimal, self.numbering)
        if A.ndim != 2:
            raise ValueError(f"{source} must hold a matrix, but its shape is {A.shape}.")
        if scipy.sparse.issparse(A):
            A = A.astype(_working_type(A.dtype))
        else:
            require_memory(2 * _working_size(A), f"{source} is {format_shape(A.shape)}, which")
            A = in_working_type(A)
        if not np.isfinite(A.data if scipy.sparse.issparse(A) else A).all():
            entries = scipy.sparse.coo_array(A)
            bad = np.flatnonzero(~np.isfinite(entries.data))
            raise ValueError(
                f"{source} holds NaN or infinity in {len(bad)} of its entries, first in row "
                f"{entries.row[bad[0]] + 1}, column {entries.col[bad[0]] + 1} of the matrix."
            )
        return A

    def measurements(self, source: str, A: Any) -> Signals:
        return self._vectors(source, A.shape, axis=0)

    def signals(self, source: str, A: Any) -> Signals:
        return self._vectors(source, A.shape, axis=1)

    def _vectors(self, source: str, shape: tuple[int, int], axis: int) -> Signals:
        values = read_array(source, self.decimal, self.numbering)
        size, length = format_shape(values.shape) or "a single number", shape[axis]
        if scipy.sparse.issparse(values):
            require_memory(_working_size(values), f"{source} is {size}, which as a dense array")
            values = values.toarray()
        if values.shape == (length,):
            return Signals(values, False)
        ends = {"rows": values.shape[-1:], "columns": values.shape[:1]}
        fitting = [way for way, end in ends.items() if end == (length,)]
        if self.signals_in in fitting or (self.signals_in is None and len(fitting) == 1):
            transposed = (self.signals_in or fitting[0]) == "columns"
            return Signals(values.T if transposed else values, transposed)
        if len(fitting) == 2:
            raise ValueError(
                f"{source} is {size}, so its signals could be rows or columns. "
                "Pass --signals-in rows or --signals-in columns."
            )
        remedy = ""
        if fitting:
            remedy = f" Its {fitting[0]} do: leave out --signals-in {self.signals_in}."
        elif (shape[1 - axis],) in ends.values():
            remedy = " Is the matrix transposed, or are signals and measurements swapped?"
        raise ValueError(
            f"{source} is {size}, but the matrix is {format_shape(shape)}, so its "
            f"{self.signals_in or 'rows or columns'} must have {length} entries.{remedy}"
        )


def in_working_type(values: np.ndarray) -> np.ndarray:
    """A writable copy in C order, in single or double precision and this machine's byte order."""
    return np.array(values, dtype=_working_type(values.dtype), order="C")


def _working_type(dtype: np.dtype) -> type:
    if dtype.kind == "c":
        return np.complex64 if dtype.itemsize == 8 else np.complex128
    return np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64


def _working_size(values: Any) -> int:
    return math.prod(values.shape) * np.dtype(_working_type(values.dtype)).itemsize
