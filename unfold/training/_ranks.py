"""Which process this is, when several train one network."""

import os
from dataclasses import dataclass

from unfold._checks import check_count


@dataclass(frozen=True)
class Ranks:
    """`processes` on each of `nodes`: spawned from this process, or started by torchrun or srun."""

    processes: int = 1
    nodes: int = 1

    def __post_init__(self) -> None:
        check_count("processes", self.processes)
        check_count("nodes", self.nodes)
        started = _launch()[1]
        if started != self.count and (self.nodes > 1 or min(started, self.count) > 1):
            raise ValueError(
                f"nodes={self.nodes} with processes={self.processes} needs {self.count} processes "
                f"started by torchrun or srun, but {started} were."
            )

    @property
    def count(self) -> int:
        return self.processes * self.nodes

    @property
    def are_launched(self) -> bool:
        """Whether the whole program runs once for each rank."""
        return self.count > 1 and _launch()[1] == self.count

    @property
    def are_spawned(self) -> bool:
        return self.count > 1 and not self.are_launched

    @property
    def is_first(self) -> bool:
        """Whether this process is the one that searches and writes."""
        return not self.are_launched or _launch()[0] == 0


def _launch() -> tuple[int, int]:
    """This process's rank among those that a launcher started, and their number."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        return int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    return int(os.environ.get("SLURM_PROCID", 0)), int(os.environ.get("SLURM_NTASKS", 1))
