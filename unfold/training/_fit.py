"""`unfold.fit`: search for constants, take gradient steps, and keep the best."""

import copy
import math
from dataclasses import asdict
from typing import Any, TypeVar

import torch

from unfold._checks import check_count
from unfold.networks import Network
from unfold.training._best import Best
from unfold.training._losses import score
from unfold.training._search import best_constants
from unfold.training._signals import Span
from unfold.training._sources import describe, split

_Network = TypeVar("_Network", bound=Network)


def fit(
    net: _Network,
    signals: Any,
    steps: int | None = None,
    *,
    seed: int = 0,
    batch_size: int | None = None,
    learning_rate: float | None = None,
    validation: Any = None,
    search: bool = True,
    snr_db: Span | None = None,
    device: str | torch.device | None = None,
    progress: bool = True,
) -> _Network:
    """Train `net` in place and return it, never worse on the validation signals than it was.

    `net.history` then holds the constants found and the validation errors. Options left out take
    the method's own defaults.

    Args:
        net: Any network.
        signals: `SparseSignals`, your own signals X, (count, n), or measured pairs (X, Y).
        steps: Gradient steps. With 0, only the search is run.
        seed: Fixes every signal drawn, so that the run repeats.
        batch_size: Signals a step, in each process.
        learning_rate: Adam's, at the start of a cosine decay.
        validation: How many signals choose the constants and the best weights, or such signals
            themselves. Of your own signals, at most a fifth are held out.
        search: Start from the best constants, `working_k` among them unless you gave it.
        snr_db: Noise to add to the measurements of your own signals.
        device: Where to train. The network returns to its own device afterwards.
        progress: Show a progress bar with the validation error.
    """
    if not isinstance(net, Network):
        raise TypeError(f"fit trains a network, such as unfold.HTP(A, k), not {net!r:.60}.")
    recipe = net._recipe
    settings: dict[str, Any] = {
        "steps": check_count("steps", recipe.steps if steps is None else steps, 0),
        "batch_size": check_count(
            "batch_size", recipe.batch_size if batch_size is None else batch_size
        ),
        "learning_rate": recipe.learning_rate if learning_rate is None else learning_rate,
        "seed": check_count("seed", seed, 0),
    }
    if not 0 < settings["learning_rate"] < math.inf:
        raise ValueError(f"learning_rate must be above 0, but it is {learning_rate!r}.")
    source, held_out = split(net, signals, validation, snr_db, seed)
    home = net.problem.device
    net.to(device or home)
    x, y = held_out.draw(net.problem)
    best = Best(net, score(net, x, y))
    try:
        constants = best_constants(net, x, y, progress) if search else {}
        tuned = net.twin(**constants) if search else None
        if tuned is not None and best.offer(tuned, score(tuned, x, y), step=0):
            best.restore(net)
        if settings["steps"]:
            # Lightning takes seconds to import, which a search alone should not pay.
            from unfold.training._loop import train

            best = train(net, source, held_out, best, progress=progress, **settings)
    finally:
        best.restore(net)
        net.to(home)
    net.history = {
        **settings,
        "signals": describe(signals),
        "constants": copy.deepcopy(constants),
        "start": asdict(best.start),
        "best": {"step": best.step, **asdict(best.score)},
        "validation": best.log,
    }
    return net
