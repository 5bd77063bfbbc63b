"""Tables of results, as CSV."""

import csv
import os
import re
from collections.abc import Mapping, Sequence
from numbers import Number
from typing import Any

from unfold.io._atomic import atomic_path

# Where a cell can begin: a spreadsheet set to another locale also splits at these marks.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[=+\-@])""")
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def write_table(path: str | os.PathLike[str], rows: Sequence[Mapping[str, Any]]) -> None:
    """Write one line a row, atomically, under a header of every key in order of first use.

    None and missing keys are left empty. Text that a spreadsheet would run as a formula gets an
    apostrophe in front.
    """
    columns = list(dict.fromkeys(key for row in rows for key in row))
    with (
        atomic_path(path) as scratch,
        scratch.open("w", encoding="utf-8", errors="replace", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(map(_cell, columns))
        writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)


def _cell(value: Any) -> str:
    text = "" if value is None else str(value)
    if isinstance(value, Number) or _PLAIN_NUMBER.fullmatch(text):
        return text
    return _FORMULA.sub(r"\1'", text)
