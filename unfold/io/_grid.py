"""The rectangle of cells in a text file."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

from unfold.io._delimiters import comma_is_decimal, find_delimiter, split
from unfold.io._numbers import is_number

ASK_DECIMAL = "Pass --decimal comma or --decimal point."
_SAMPLE_LINES = 24


class Line(NamedTuple):
    number: int
    text: str


class CellError(ValueError):
    """A fault at a line and a column, both counted from one."""

    def __init__(self, path: Path, line: int, column: int, fault: str) -> None:
        super().__init__(f"{path}, line {line}, column {column}: {fault}")
        self.place = (line, column)


@dataclass
class Grid:
    """Lines of `width` cells each, whose numbers are in the columns from `start` up to `stop`."""

    path: Path
    lines: list[Line]
    delimiter: str
    width: int
    start: int
    stop: int

    @classmethod
    def find(cls, path: Path, lines: list[Line], decimal: str | None) -> Self:
        """Take the delimiter and the width from a sample of the lines."""
        sample = [line.text for line in lines[:: -max(len(lines) // _SAMPLE_LINES, 1)]][::-1]
        delimiter = find_delimiter(sample)
        if delimiter == "," and all(text.count(",") < 2 for text in sample[len(sample) // 2 :]):
            is_decimal = comma_is_decimal([line.text for line in lines])
            if is_decimal is None and decimal is None:
                number, text = next(line for line in reversed(lines) if "," in line.text)
                raise CellError(
                    path, number, 1, f"{text!r} may be one number or two. {ASK_DECIMAL}"
                )
            if is_decimal is not False and decimal != "point":
                delimiter = " "
        rows = [row for text in sample if any(map(is_number, row := split(text, delimiter)))]
        if not rows:
            begins = f" It begins {lines[0].text[:40]!r}." if lines else ""
            raise ValueError(f"{path} holds no rows of numbers.{begins}")
        plain = [row for row in rows if is_number(row[0]) and is_number(row[-1])]
        widths = Counter(map(len, plain or rows))
        width = max(widths, key=lambda width: (widths[width], width))
        return cls(path, lines, delimiter, width, 0, width)

    def cells(self, line: Line) -> list[str]:
        return split(line.text, self.delimiter)

    def column(self, index: int) -> Iterator[str]:
        return ("".join(self.cells(line)[index : index + 1]) for line in self.lines)

    def fault(self, line: Line, index: int, text: str) -> CellError:
        return CellError(self.path, line.number, index + 1, text)
