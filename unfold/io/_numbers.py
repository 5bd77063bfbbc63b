"""Numbers as people and programs write them in text."""

import re
from contextlib import suppress

import numpy as np

MARKS = {"point": ".", "comma": ","}

_MAGNITUDE = r"(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|nan|inf(?:inity)?)"
_NUMBER = re.compile(rf"[+-]?{_MAGNITUDE}(?:j|[+-]{_MAGNITUDE}?j)?")
# A whole part in groups of three, set off by a space, an apostrophe or the other mark.
_GROUPED = {
    decimal: re.compile(rf"[+-]?[1-9]\d{{0,2}}([ '’{other}])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d+)?")
    for decimal, mark, other in [("point", ".", ","), ("comma", ",", ".")]
}
_RESPELLINGS = [
    (re.compile(r"^\((.*j)\)$|^\((.*i)\)$"), r"\1\2"),
    (re.compile(r"\s*([+-])\s*"), r"\1"),
    (re.compile(r"\+-"), "-"),
    (re.compile(r"(?<=[\d.])d(?=[+-]?\d)"), "e"),  # Fortran
    (re.compile(r"\*?(?:i|im|j)$"), "j"),  # MATLAB, R and Julia
]


def parse_number(cell: str, decimal: str) -> float | complex | None:
    """The cell's value with a decimal "point" or "comma", or None if it is no such number."""
    if grouped := _GROUPED[decimal].fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    if decimal == "comma":
        if "." in cell or cell.endswith(","):
            return None
        cell = cell.replace(",", ".")
    cell = cell.lower()
    if not _NUMBER.fullmatch(cell):
        for pattern, replacement in _RESPELLINGS:
            cell = pattern.sub(replacement, cell)
        if not _NUMBER.fullmatch(cell):
            return None
    return complex(cell) if cell.endswith("j") else float(cell)


def is_number(cell: str) -> bool:
    return any(parse_number(cell, decimal) is not None for decimal in MARKS)


def parse_plain(cells: list[str], decimal: str) -> np.ndarray | None:
    """A whole row at once, if it is spelt plainly. This is many times faster than cell by cell."""
    text = "\n".join(cells)
    if "_" in text or (decimal == "comma" and "." in text):  # Python would read 1_0 as ten.
        return None
    with suppress(ValueError):
        return np.array(text.replace(MARKS[decimal], ".").split("\n"), dtype=float)
    return None
