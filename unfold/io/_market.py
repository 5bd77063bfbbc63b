"""Matrix Market, through SciPy."""

import io
import re
from pathlib import Path

import scipy.io

from unfold.io._encoding import read_text
from unfold.io._variable import Variable

_INTEGER = r"[+-]?\d+"
_REAL = r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|nan|inf(?:inity)?)"
_FIELDS = {"pattern": [], "integer": [_INTEGER], "complex": [_REAL, _REAL]}
_HEADER = re.compile(r"(?:\s*%.*\n)+\s*.*\n")
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[+-]?\d)")


def market_variables(path: Path) -> dict[str, Variable]:
    text = _FORTRAN_EXPONENT.sub("e", read_text(path)).rstrip() + "\n"
    data = text.lstrip().encode()
    rows, columns, entries, layout, field, symmetry = scipy.io.mminfo(io.BytesIO(data))
    is_sparse = layout == "coordinate"
    _check_entries(text, [_INTEGER] * 2 * is_sparse + _FIELDS.get(field, [_REAL]))
    size = 16 if field == "complex" else 8
    if is_sparse:
        size = (size + 16) * entries * (1 if symmetry == "general" else 2)
    else:
        size *= rows * columns
    return {"": Variable((rows, columns), field, size, lambda: scipy.io.mmread(io.BytesIO(data)))}


def _check_entries(text: str, cells: list[str]) -> None:
    """SciPy reads as much of a line as looks like a number, so that 1,5 would become 1."""
    header = _HEADER.match(text)
    entry = r"[ \t]+".join(cells)
    other_line = re.compile(rf"^(?![ \t]*(?:{entry})?[ \t]*$).*", re.IGNORECASE | re.MULTILINE)
    fault = other_line.search(text, header.end() if header else 0)
    if fault is None:
        return
    line, found = text.count("\n", 0, fault.start()) + 1, fault[0].split()
    for column, (cell, pattern) in enumerate(zip(found, cells, strict=False), 1):
        if not re.fullmatch(pattern, cell, re.IGNORECASE):
            wanted = "a whole number" if pattern == _INTEGER else "a number with a decimal point"
            raise ValueError(f"line {line}, column {column} holds {cell[:40]!r}, not {wanted}")
    raise ValueError(f"line {line} has {len(found)} values, but an entry has {len(cells)}")
