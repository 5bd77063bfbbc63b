"""The types of the keys in configs/, where their defaults and meanings are."""

from dataclasses import dataclass
from typing import Any, Literal

from unfold._checks import check_count
from unfold.io._signals import Reader


@dataclass(frozen=True)
class Matrix:
    kind: Literal["gaussian", "bernoulli", "dct", "fourier"]
    m: int
    n: int
    dtype: Literal["float32", "float64", "complex64", "complex128"]
    condition: float | None

    def __post_init__(self) -> None:
        check_count("matrix.m", self.m)
        check_count("matrix.n", self.n, self.m if self.kind in ("dct", "fourier") else 1)
        if self.condition is not None and not 1 <= self.condition < float("inf"):
            raise ValueError(f"matrix.condition must be at least 1, but it is {self.condition}.")
        if self.kind == "fourier" and "complex" not in self.dtype:
            raise ValueError(f"A Fourier matrix is complex, but matrix.dtype is {self.dtype}.")


@dataclass(frozen=True)
class Signals:
    k: int | list[int] | None
    density: float | None
    snr_db: float | list[float] | None
    amplitudes: str
    channels: int | None
    test: int

    def __post_init__(self) -> None:
        check_count("signals.test", self.test)


@dataclass(frozen=True)
class Trainer:
    steps: int
    batch_size: int
    learning_rate: float
    search: bool
    validation: int
    device: str
    processes: int
    nodes: int
    tensorboard: bool
    progress: bool

    def __post_init__(self) -> None:
        check_count("trainer.steps", self.steps, 0)
        for name in ("batch_size", "validation", "processes", "nodes"):
            check_count(f"trainer.{name}", getattr(self, name))
        if not 0 < self.learning_rate < float("inf"):
            raise ValueError(
                f"trainer.learning_rate must be above 0, but it is {self.learning_rate}."
            )


@dataclass(frozen=True)
class Config:
    seed: int
    output_dir: str | None
    task: str | None
    options: dict[str, Any]
    matrix: Matrix
    signals: Signals
    network: dict[str, Any]  # `name`, and that class's own keywords.
    trainer: Trainer

    def __post_init__(self) -> None:
        check_count("seed", self.seed, 0)


@dataclass(frozen=True)
class Files:
    """The user's own files, which take the place of what the config would draw."""

    reader: Reader
    matrix: str | None = None
    signals: str | None = None
    measurements: str | None = None

    def names(self) -> dict[str, str]:
        roles = ("matrix", "signals", "measurements")
        return {role: name for role in roles if (name := getattr(self, role))}
