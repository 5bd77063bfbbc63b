"""Delimited text: from a file to a matrix."""

import re
from pathlib import Path

import numpy as np

from unfold._memory import require_memory
from unfold.io._encoding import read_text
from unfold.io._grid import ASK_DECIMAL, CellError, Grid, Line
from unfold.io._labels import drop_labels
from unfold.io._numbers import MARKS, is_number, parse_number, parse_plain

# Empty rows, comments, Markdown's fences, and Excel's hint of the delimiter.
_SKIPPED = re.compile(
    r"""[\s,;|]*$|[\s"]*[,;|][\s,;|"]*$|\s*[#%](?![a-z/0]+[!?]|n/a|[,;\t])|```|"?sep=."?\s*$""",
    re.IGNORECASE,
)


def read_delimited(path: Path, decimal: str | None, numbering: str | None) -> np.ndarray:
    """The numbers of a text file, as a matrix. `read_array` explains the arguments."""
    numbered = enumerate(read_text(path).split("\n"), 1)
    lines = [Line(number, text) for number, text in numbered if not _SKIPPED.match(text)]
    grid = Grid.find(path, lines, decimal)
    drop_labels(grid, numbering)
    require_memory(16 * len(grid.lines) * (grid.stop - grid.start), f"Reading {path}")
    return _parse(grid, decimal) if decimal else _parse_with_either_mark(grid)


def _parse_with_either_mark(grid: Grid) -> np.ndarray:
    commas = (
        (line, column, cell)
        for line in grid.lines
        if "," in line.text and (grid.delimiter != "," or '"' in line.text)
        for column, cell in enumerate(grid.cells(line)[grid.start : grid.stop], grid.start)
        if "," in cell
    )
    first_comma = next(commas, None)
    if first_comma is None:
        return _parse(grid, "point")
    readings, faults = [], []
    for decimal in MARKS:
        try:
            readings.append(_parse(grid, decimal))
        except CellError as fault:
            faults.append(fault)
    if not readings:  # The mark that gets further is the likelier one.
        raise max(faults, key=lambda fault: fault.place)
    if not faults:
        line, column, cell = first_comma
        fault_text = f"the comma in {cell!r} may mark decimals or thousands. {ASK_DECIMAL}"
        raise grid.fault(line, column, fault_text)
    return readings[0]


def _parse(grid: Grid, decimal: str) -> np.ndarray:
    return np.stack([_parse_row(grid, line, decimal) for line in grid.lines])


def _parse_row(grid: Grid, line: Line, decimal: str) -> np.ndarray:
    cells = grid.cells(line) or [""]
    is_whole = grid.stop <= len(cells) <= grid.width
    if is_whole and (row := parse_plain(cells[grid.start : grid.stop], decimal)) is not None:
        return row
    values = []
    for column, cell in enumerate(cells[grid.start : grid.stop], grid.start):
        values.append(parse_number(cell, decimal))
        if values[-1] is None:
            raise grid.fault(line, column, _why_no_number(cell, decimal))
    if not is_whole:
        fault = f"this row has {len(cells)} cells filled, but the others have {grid.width}."
        raise grid.fault(line, min(len(cells), grid.width), fault)
    return np.array(values)


def _why_no_number(cell: str, decimal: str) -> str:
    if not cell:
        return "the cell is empty. Fill it, or remove its row."
    if is_number(cell):
        return f"{cell[:40]!r} is not a number with a decimal {decimal}, as the others are."
    return f"{cell[:40]!r} is not a number."
