"""NumPy's .npy and .npz, and SciPy's sparse .npz. Nothing is ever unpickled."""

import math
import zipfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse
from numpy.lib import format as npy

from unfold._memory import format_bytes
from unfold.io._variable import Variable

_SPARSE_PARTS = {"format", "shape", "data"}


def npy_variables(path: Path) -> dict[str, Variable]:
    """The file's one array, which is mapped and so takes no memory."""
    with path.open("rb") as file:
        variable = _describe(file, path.stat().st_size, partial(np.load, path, mmap_mode="r"))
    return {"": replace(variable, size=0)}


def npz_variables(path: Path) -> dict[str, Variable]:
    variables = {}
    with zipfile.ZipFile(path) as archive:
        if {"xl/workbook.xml", "content.xml"} & set(archive.namelist()):
            raise ValueError("it is a spreadsheet. Save the sheet as CSV")
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                name = member.filename.removesuffix(".npy")
                with archive.open(member) as file:
                    variables[name] = _describe(file, member.file_size, partial(_load, path, name))
    if variables.keys() >= _SPARSE_PARTS and variables["format"].load is None:
        size = sum(part.size for part in variables.values())
        return {"": Variable((), "sparse", size, partial(scipy.sparse.load_npz, path))}
    return variables


def _load(path: Path, name: str) -> np.ndarray:
    with np.load(path, allow_pickle=False) as archive:
        return archive[name]


def _describe(file: IO[bytes], file_size: int, load: Any) -> Variable:
    is_first_version = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        return Variable(shape, "pickled objects, which are never loaded")
    size, stored = math.prod(shape) * dtype.itemsize, file_size - file.tell()
    variable = Variable(shape, str(dtype), size, load if dtype.kind in "biufc" else None)
    if size > stored:
        raise ValueError(
            f"its header promises {variable}, which needs {format_bytes(size)} of memory, "
            f"but only {format_bytes(stored)} follow"
        )
    return variable
