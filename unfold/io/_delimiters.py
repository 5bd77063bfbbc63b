"""Splitting lines of text into cells."""

import csv
import re

from unfold.io._numbers import is_number

_QUOTED = re.compile(r'"[^"]*"')
_SPACED_COMPLEX = re.compile(r"(?<=[\d.]) ([+-]) +(?=[\d.,]+(?:[eE][+-]?\d+)?[ij])")
_PAIR = re.compile(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?|[+-]?\d{1,3}(\.\d{3})+,\d+")
_ONLY_A_FRACTION = re.compile(r"^-0,|,0\d|[eE]")


def split(line: str, delimiter: str) -> list[str]:
    """The cells of a line, unquoted and trimmed, without the empty ones at its end."""
    if delimiter == " ":
        line = " ".join(_SPACED_COMPLEX.sub(r"\1", line).split())
    cells = line.split(delimiter)
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    cells = [cell.strip(" \t'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def find_delimiter(lines: list[str]) -> str:
    """The delimiter of these sample lines. A space stands for any run of blanks."""
    numeric = [line for line in lines if any(map(is_number, re.split(r'[\s;|,"]+', line)))]
    bare = [re.sub(r",\s+", ",", _QUOTED.sub("q", line)).strip() for line in numeric]
    for delimiter in ";|\t":
        if 2 * sum(delimiter in line for line in bare) > len(bare) or (
            bare and delimiter in bare[-1]
        ):
            return delimiter

    # A comma may be a decimal mark, and a space mere padding: see which leaves more numbers whole.
    def digits_in_numbers(delimiter: str) -> int:
        cells = (cell for line in numeric for cell in split(line, delimiter)[:50])
        return sum(sum(map(str.isdigit, cell)) for cell in cells if is_number(cell))

    if not any("," in line for line in bare):
        return " "
    return max(", ", key=digits_in_numbers)


def comma_is_decimal(lines: list[str]) -> bool | None:
    """Whether lines such as 1,5 are one number and not two. None if they could be either."""
    lines = [line.strip() for line in lines]
    start = next((i for i, line in enumerate(lines) if _PAIR.fullmatch(line)), len(lines))
    header, body = lines[:start][-1:], lines[start:]
    pairs = [line for line in body if _PAIR.fullmatch(line)]
    if not any("," in line for line in pairs):
        return False
    if any(all(map(is_number, split(line, ","))) for line in lines if not _PAIR.fullmatch(line)):
        return False
    if any(map(_ONLY_A_FRACTION.search, pairs)):
        return True
    return False if header and len(split(header[0], ",")) == 2 else None
