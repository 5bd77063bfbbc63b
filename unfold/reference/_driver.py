"""When a method stops, and why. A method is a generator that yields one `Iterate` an iteration."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from unfold._solution import Status
from unfold.reference._algebra import Array, magnitudes, norm
from unfold.reference._inputs import check_number

Callback = Callable[[Array], object] | None

ROUNDING = 1e-13
BLOW_UP = 1e12
_SIGNIFICANT = 1e-8


@dataclass(frozen=True)
class Iterate:
    """What one iteration leaves.

    Attributes:
        x: The estimate.
        kept: Its support.
        residual: y − Ax, or T(x).
        v: The velocity.
        momentum: The share of v that the next iteration inherits.
        ranked: The vector, moving with v, whose largest entries were chosen.
        chosen: Those entries, if they are not `kept`.
        remembers: Whether the next iteration also depends on earlier estimates.
        solved: False if the solve on the support failed.
    """

    x: Array
    kept: Array
    residual: Array
    v: Array
    momentum: float
    ranked: Array
    chosen: Array | None = None
    remembers: bool = False
    solved: bool = True


class _Schedule:
    """The entries to keep in each iteration: `inner`, and then k. It can be cut short."""

    def __init__(self, inner: list[int], k: int) -> None:
        self.k = self.size = k
        self.ahead = deque([*inner, k])
        changes = [t for t in range(1, len(inner)) if inner[t] != inner[t - 1]]
        self._steady_from = len(self.ahead) - max(changes, default=0)

    def __iter__(self) -> Iterator[int]:
        while self.ahead:
            self.size = self.ahead.popleft()
            yield self.size

    @property
    def steady(self) -> bool:
        """Whether all inner iterations from this one on keep as many entries."""
        return len(self.ahead) < self._steady_from

    def finish(self, period: int = 1) -> None:
        """Leave out whole periods of the iterations ahead. The last one must still keep k."""
        if self.size == self.k:
            self.ahead = deque([self.k] * (len(self.ahead) % period))
        elif self.ahead:
            self.ahead = deque([self.size] * ((len(self.ahead) - 1) % period) + [self.k])


def drive(
    method: Callable[[Iterable[int]], Iterator[Iterate]],
    start: Array,
    scale: float,
    inner: list[int],
    k: int,
    tolerance: float,
    callback: Callback,
) -> tuple[Array, int, Status]:
    """Run `method` from `start`, whose residual has norm `scale`, to x, its iterations and status.

    It has converged when the residual is of rounding size, or when ‖Δx‖ ≤ `tolerance` and momentum
    cannot change the support any more. For a method that refits, ‖Δx‖ = 0 is "S repeats".
    """
    check_number("tolerance", tolerance, 0)
    schedule = _Schedule(inner, k)
    x, v, count, status = start, np.zeros_like(start), 0, Status.MAX_ITERATIONS
    visits: dict[bytes, tuple[int, Array]] = {}
    with np.errstate(over="ignore", invalid="ignore"):
        for count, now in enumerate(method(schedule), 1):
            misfit, size = norm(now.residual), norm(now.x)
            if not np.isfinite(misfit + size):
                return x, count, Status.DIVERGED
            if callback is not None:
                callback(now.x.copy())
            if not now.solved:
                return now.x, count, Status.INNER_SOLVE_FAILED
            if misfit > BLOW_UP * scale:
                return now.x, count, Status.DIVERGED

            if status is Status.MAX_ITERATIONS:
                pruning, moved = schedule.size != k, norm(now.x - x)
                slack = max(tolerance, ROUNDING * size)
                exact = misfit <= ROUNDING * scale and (not pruning or _survives_momentum(now))
                if exact or (schedule.steady and moved <= slack and _rests(now, v, slack, pruning)):
                    status = Status.CONVERGED
                    schedule.finish()
                elif schedule.steady and not (now.momentum or now.remembers):
                    period = _period(visits, now, count)
                    if period and moved > _SIGNIFICANT * size:
                        status = Status.CYCLED
                        schedule.finish(period)
            x, v = now.x, now.v
    return x, count, status


def _survives_momentum(now: Iterate) -> bool:
    """Whether what is left of v is too small to push an entry of an exact x out of the support."""
    entries = magnitudes(now.x)
    entries = entries[entries > _SIGNIFICANT * entries.max()]
    return bool((entries > 2 * abs(now.momentum) * magnitudes(now.v).max()).all())


def _rests(now: Iterate, last_v: Array, slack: float, pruning: bool) -> bool:
    """Whether, with x at rest, v will never choose other entries.

    v nears its limit geometrically, which bounds how far each entry has still to drift.
    """
    inherited = abs(now.momentum)
    if inherited >= 1:
        return False
    drift = magnitudes(now.v - last_v) * inherited / (1 - inherited)
    if drift.max() <= slack:
        return True
    chosen, ranked = now.kept if now.chosen is None else now.chosen, magnitudes(now.ranked)
    rivals = np.delete(ranked + drift, chosen)
    return not pruning and bool((ranked - drift)[chosen].min() > rivals.max(initial=0))


def _period(visits: dict[bytes, tuple[int, Array]], now: Iterate, count: int) -> int:
    """Note this visit to a support. Gives the iterations since x was last the same, or 0."""
    key, values = now.kept.tobytes(), now.x[..., now.kept]
    last = visits.get(key)
    visits[key] = count, values
    if last is None or norm(values - last[1]) > ROUNDING * norm(values):
        return 0
    return count - last[0]
