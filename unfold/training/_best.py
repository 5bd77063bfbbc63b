"""The best weights so far, by validation."""

import copy
from dataclasses import asdict
from typing import Any

from unfold.networks import Network
from unfold.training._losses import Score


class Best:
    """Starts as the network's own weights, and takes others only if they validate better."""

    def __init__(self, net: Network, start: Score) -> None:
        self.start = self.score = start
        self.step = 0
        self.weights = copy.deepcopy(net.state_dict())
        self.log: list[dict[str, Any]] = []

    def offer(self, net: Network, score: Score, step: int) -> bool:
        self.log.append({"step": step, **{name: round(v, 2) for name, v in asdict(score).items()}})
        if not score.improves_on(self.score, self.start):
            return False
        self.score, self.step, self.weights = score, step, copy.deepcopy(net.state_dict())
        return True

    def restore(self, net: Network) -> None:
        net.load_state_dict(self.weights)
