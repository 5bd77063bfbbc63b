"""The best weights so far, by validation."""

from dataclasses import asdict, dataclass, field
from typing import Any, Self

from torch import Tensor

from unfold.networks import Network
from unfold.training._losses import Score


@dataclass
class Best:
    """Starts as the network's own weights, and takes others only if they validate better."""

    start: Score
    score: Score
    weights: dict[str, Tensor]
    step: int = 0
    log: list[dict[str, Any]] = field(default_factory=list)

    @classmethod
    def starting_from(cls, net: Network, score: Score) -> Self:
        return cls(score, score, weights_of(net))

    def offer(self, net: Network, score: Score, step: int) -> bool:
        self.log.append({"step": step, **{name: round(v, 2) for name, v in asdict(score).items()}})
        if not score.improves_on(self.score, self.start):
            return False
        self.score, self.step, self.weights = score, step, weights_of(net)
        return True

    def restore(self, net: Network) -> None:
        net.load_state_dict(self.weights)


def weights_of(net: Network) -> dict[str, Tensor]:
    """A copy on the CPU, which any rank can load."""
    return {name: tensor.to("cpu", copy=True) for name, tensor in net.state_dict().items()}
