"""A start for AdaptiveIHT's cuts on each coordinate, from how often each is in the support.

Their gradient is mostly noise on just the hard signals where they matter.
"""

import torch
from torch import Tensor

from unfold._tensors import safe_norm
from unfold.networks import AdaptiveIHT, Network
from unfold.training._best import Best
from unfold.training._losses import score
from unfold.training._signals import generator_for
from unfold.training._sources import SEARCH, Source

_ENTRIES = 2**24
_NEGLIGIBLE = 0.1
_TYPICAL_THRESHOLD = 2.5
_STRENGTHS = (0.5, 0.75, 1.0, 1.4)


@torch.no_grad()
def offer_cuts(
    net: Network, source: Source, validation: tuple[Tensor, Tensor], seed: int, best: Best
) -> None:
    """Offer the best weights so far with Bayes' cuts, θ_j² = θ² − 2·log(odds_j / mean odds)."""
    if not isinstance(net, AdaptiveIHT) or net.log_cuts is None or not net.log_cuts.requires_grad:
        return
    n = net.problem.shape[1]
    count = max(16, min(20_000, _ENTRIES // n))
    x, _ = source._batch(net.problem, count, generator_for(seed, SEARCH))
    is_used = (x.abs() > _NEGLIGIBLE * safe_norm(x, -1) / n**0.5).reshape(-1, n).float()
    mean = is_used.mean().clamp(1e-6, 0.5)
    # One imagined sighting of each coordinate keeps those never seen within reach.
    chances = (is_used.sum(0) + 1) / (len(is_used) + 1 / mean)
    shifts = 2 * (chances.logit(1e-6) - mean.logit()) / _TYPICAL_THRESHOLD**2
    best.restore(net)
    for strength in _STRENGTHS:
        net.log_cuts.copy_((1 - strength * shifts).clamp(min=0.1).log() / 2)
        best.offer(net, score(net, *validation), step=0)
