"""Telling titles, headers and labels from the numbers of a text file."""

import re
import warnings
from collections.abc import Iterable

from unfold.io._grid import Grid
from unfold.io._numbers import is_number

_SHORTEST_COUNT = 3
_MISSING = re.compile(r"n/?a|null|none|missing|[-?.]*|#[a-z/0]+[!?]|#n/a", re.IGNORECASE)
_INDEX_NAME = re.compile(r"|#|id|idx|index|n[or]\.?|row|unnamed: 0", re.IGNORECASE)
_SUMMARY_NAME = re.compile(r"totals?|sum|mean|average", re.IGNORECASE)
# A word, a date or a time. "1.5 V" and "(2)" are spoilt numbers, which must not vanish as labels.
_LABEL = re.compile(r"\W*[^\W\d]|\d+([-/.])\d+\1\d+|\d+:\d\d")
_SPOILT_NUMBER = re.compile(r"[(+-]?[.,]?\d\S*")
_WHOLE = re.compile(r"[+-]?\d+")


def drop_labels(grid: Grid, numbering: str | None) -> None:
    """Narrow the grid to its numbers: past titles, the header, and columns that name the rows."""
    header: list[str] = []
    while len(grid.lines) > 1:
        cells, below = map(grid.cells, grid.lines[:2])
        if not _is_heading(grid, cells or below):  # An empty row may part a title from the header.
            break
        header = grid.cells(grid.lines.pop(0))
    _drop_margin(grid, header)
    header = header if len(header) == grid.width else _pop_header_with_corner(grid)
    has_index = _drop_text_columns(grid)
    if numbering == "data":
        return
    if header and not has_index and grid.stop - grid.start > 1:
        has_index = bool(_INDEX_NAME.fullmatch(header[grid.start]))
        has_index = has_index and (not header[grid.start] or _all_whole(grid.column(grid.start)))
        grid.start += has_index
    if not header:
        _drop_counting_row(grid, numbering)
    if not has_index:
        _drop_counting_column(grid, numbering)


def _is_heading(grid: Grid, cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    numbers = sum(map(is_number, filled))
    if len(cells) != grid.width:
        return bool(filled) and 2 * numbers <= len(filled) and not is_number(filled[0])
    if grid.delimiter == " " and _is_label(cells[0]) and 2 * numbers < len(cells) - 1:
        return True  # A sentence that happens to have as many words as a row has cells.
    if grid.width == 1 and (_MISSING.fullmatch(cells[0]) or _SPOILT_NUMBER.fullmatch(cells[0])):
        return False
    return numbers == 0 and not all(re.fullmatch(r"n/?a|#.+", c, re.IGNORECASE) for c in cells)


def _drop_margin(grid: Grid, header: list[str]) -> None:
    """Pass over empty columns at the sides, unless the header promises values there."""
    while grid.start < grid.stop - 1 and not any(grid.column(grid.start)):
        grid.start += 1
    first = grid.lines[0]
    if len(header) > 1 and grid.width <= len(header) <= first.text.count(grid.delimiter) + 1:
        for index, name in enumerate(header):
            if name and grid.delimiter != " " and not grid.start <= index < grid.stop:
                raise grid.fault(first, index, f"the column {name[:40]!r} is empty.")


def _pop_header_with_corner(grid: Grid) -> list[str]:
    """A header of numbers, as pandas writes it, shows by the cell above the rows' labels."""
    cells = grid.cells(grid.lines[0])
    if len(grid.lines) < 2 or len(cells) != grid.width or grid.stop - grid.start < 2:
        return []
    if is_number(cells[grid.start]):
        return []
    corner, *labels = grid.column(grid.start)
    has_names = _are_labels(labels)
    is_corner = bool(_INDEX_NAME.fullmatch(corner))
    if _counts(cells[grid.start + 1 :]):
        is_corner = is_corner or not has_names or grid.stop - grid.start > _SHORTEST_COUNT
    else:
        is_corner = is_corner and has_names
    if not is_corner or not (has_names or _all_whole(labels)):
        return []
    del grid.lines[0]
    return cells


def _drop_text_columns(grid: Grid) -> bool:
    """Leave out names on the left and remarks on the right. True if there were names."""
    margin = grid.start
    while grid.start < grid.stop - 1 and _are_labels(grid.column(grid.start)):
        name = grid.cells(grid.lines[-1])[grid.start]
        if _SUMMARY_NAME.fullmatch(name):
            raise grid.fault(grid.lines[-1], grid.start, f"remove the row {name!r}.")
        grid.start += 1
    while (
        grid.start < grid.stop - 1
        and len(grid.lines) > 1
        and _are_labels(grid.column(grid.stop - 1))
    ):
        grid.stop -= 1
    return grid.start > margin


def _drop_counting_row(grid: Grid, numbering: str | None) -> None:
    first, *others = grid.lines
    cells = grid.cells(first)[grid.start : grid.stop]
    if not others or not _counts(cells):
        return
    rest = (cell for line in others for cell in grid.cells(line)[grid.start : grid.stop])
    if len(cells) < _SHORTEST_COUNT and numbering is None:
        # "0" or "0,1" is a header only if nothing else is written without decimals.
        if cells[0] != "0" or len(others) < _SHORTEST_COUNT or any(map(_WHOLE.fullmatch, rest)):
            return
        rest = (cell for cell in grid.cells(others[0]))
    _confirm_numbering(grid, "row", rest, numbering)
    del grid.lines[0]


def _drop_counting_column(grid: Grid, numbering: str | None) -> None:
    is_long = len(grid.lines) >= _SHORTEST_COUNT or numbering is not None
    if is_long and grid.stop - grid.start > 1 and _counts(grid.column(grid.start)):
        rest = (c for line in grid.lines for c in grid.cells(line)[grid.start + 1 : grid.stop])
        _confirm_numbering(grid, "column", rest, numbering)
        grid.start += 1


def _confirm_numbering(grid: Grid, what: str, rest: Iterable[str], numbering: str | None) -> None:
    """Among decimals, a count is taken for labels, aloud. Among integers, the user must say."""
    if numbering == "labels":
        return
    if _all_whole(rest):
        raise grid.fault(
            grid.lines[0],
            grid.start,
            f"the first {what} counts up by one. Pass --numbering labels or --numbering data.",
        )
    warnings.warn(
        f"The first {what} of {grid.path} counts up by one, so it was left out as labels. "
        "Pass --numbering data to keep it.",
        stacklevel=2,
    )


def _counts(cells: Iterable[str]) -> bool:
    """Whether the cells read 0, 1, 2, … or 1, 2, 3, …"""
    cells = iter(cells)
    first = next(cells, "")
    return first in ("0", "1") and all(c == str(i) for i, c in enumerate(cells, int(first) + 1))


def _all_whole(cells: Iterable[str]) -> bool:
    return all(map(_WHOLE.fullmatch, cells))


def _are_labels(cells: Iterable[str]) -> bool:
    """Whether no cell is a number, and most are clearly names."""
    votes = 0
    for cell in cells:
        if is_number(cell):
            return False
        votes += 1 if _is_label(cell) else -1
    return votes > 0


def _is_label(cell: str) -> bool:
    return bool(_LABEL.match(cell)) and not is_number(cell) and not _MISSING.fullmatch(cell)
