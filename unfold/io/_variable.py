"""What a file says that it holds, known before any of it is loaded."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Variable:
    """One named thing in a file.

    Attributes:
        shape: As the file's header has it.
        kind: Its type, in the format's own words.
        size: The bytes that loading it takes.
        load: Reads it as a NumPy or SciPy sparse array. None unless it holds numbers.
    """

    shape: tuple[int, ...]
    kind: str
    size: int = 0
    load: Callable[[], Any] | None = None

    def __str__(self) -> str:
        return f"{format_shape(self.shape)} {self.kind}" if self.shape else self.kind


def format_shape(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape))
