"""MATLAB's .mat: up to version 7 through SciPy, and version 7.3, which is HDF5."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from unfold.io._variable import Variable

_ITEM_SIZES = {"double": 8, "single": 4, "logical": 1} | {
    f"{sign}int{bits}": bits // 8 for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def mat_variables(path: Path) -> dict[str, Variable]:
    def load(name: str) -> Any:
        with path.open("rb") as file:
            return scipy.io.loadmat(file, variable_names=[name])[name]

    with path.open("rb") as file:
        listing = scipy.io.whosmat(file)
    variables = {}
    for name, shape, kind in listing:
        if kind in ("sparse", "logical"):
            # Either may be sparse, and the listing leaves out the count of entries.
            size = 8 * shape[-1] + path.stat().st_size
        else:
            size = math.prod(shape) * _ITEM_SIZES.get(kind, 0)
        is_numeric = kind == "sparse" or kind in _ITEM_SIZES
        if not name.startswith("__"):
            variables[name] = Variable(
                shape, kind, size, partial(load, name) if is_numeric else None
            )
    return variables


def hdf5_variables(path: Path) -> dict[str, Variable]:
    with h5py.File(path, "r") as file:
        # MATLAB keeps the contents of cells and objects in groups named #refs# and the like.
        return {name: _describe(path, file[name]) for name in file if not name.startswith("#")}


def _describe(path: Path, node: Any) -> Variable:
    kind = node.attrs.get("MATLAB_class", "")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if "MATLAB_sparse" in node.attrs:
        shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
        size = sum(part.nbytes for part in node.values())
        return Variable(shape, "sparse", size, partial(_load_sparse, path, node.name, shape))
    if not isinstance(node, h5py.Dataset):
        return Variable((), kind or "group")
    if node.attrs.get("MATLAB_empty"):  # The dataset then holds the shape, not entries.
        return Variable((), f"empty {kind}")
    # MATLAB stores columns first, so HDF5 sees its arrays transposed. Other writers' are as seen.
    is_numeric = kind in _ITEM_SIZES if kind else node.dtype.kind in "biufc"
    load = partial(_load_dense, path, node.name, transposed=bool(kind)) if is_numeric else None
    shape = node.shape[::-1] if kind else node.shape
    return Variable(shape, kind or str(node.dtype), math.prod(shape) * node.dtype.itemsize, load)


def _load_dense(path: Path, name: str, transposed: bool) -> np.ndarray:
    with h5py.File(path, "r") as file:
        values = _entries(file[name])
    return values.T if transposed else values


def _load_sparse(path: Path, name: str, shape: tuple[int, int]) -> Any:
    with h5py.File(path, "r") as file:
        group = file[name]
        if "data" not in group:
            return scipy.sparse.csc_array(shape)
        rows, starts = (group[part][()].astype(np.int64) for part in ("ir", "jc"))
        return scipy.sparse.csc_array((_entries(group["data"]), rows, starts), shape=shape)


def _entries(dataset: h5py.Dataset) -> np.ndarray:
    values = np.asarray(dataset[()])
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
