"""The problems of accuracy.py, and how each method is trained and run on them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

import unfold
from unfold import baselines

M, MEAN_K, LAYERS = 250, 50, 16
BUSY_COORDINATES, BUSY_SUPPORT = 0.2, 0.8
TRUSTED = np.linspace(1.2 * MEAN_K // LAYERS, 1.2 * MEAN_K, LAYERS).astype(int).tolist()
BASELINE_VALIDATION = 600
CHUNK = 500


class Setting(NamedTuple):
    """If `uneven`, a fifth of the coordinates hold four fifths of the support."""

    n: int
    snr_db: int
    uneven: bool = False
    k: int = MEAN_K

    def __str__(self):
        return f"n = {self.n}, {self.snr_db} dB" + f", k = {self.k}" * (self.k != MEAN_K)


class Trial:
    """NA-ALISTA's protocol: a Gaussian matrix with unit columns, and Bernoulli–Gaussian signals."""

    def __init__(self, setting, seed, count):
        self.setting, self.seed, self.count = setting, seed, count
        n, rng = setting.n, np.random.default_rng([seed, setting.n])
        A = rng.standard_normal((M, n), np.float32)
        self.A = A / np.linalg.norm(A, axis=0)
        is_busy = rng.permutation(n) < BUSY_COORDINATES * n
        odds = BUSY_SUPPORT / BUSY_COORDINATES, (1 - BUSY_SUPPORT) / (1 - BUSY_COORDINATES)
        profile = np.where(is_busy, *odds) if setting.uneven else None
        self.signals = unfold.SparseSignals(
            density=setting.k / n, snr_db=setting.snr_db, profile=profile
        )

    @cached_property
    def _test_set(self):
        # `draw` and `fit` take separate streams from one seed, so training never sees these.
        return self.signals.draw(self.A, self.count, self.seed)

    @property
    def x(self):
        return self._test_set[0]

    @property
    def y(self):
        return self._test_set[1]


# Each of these takes a trial to a function from its y to the estimates.


def adaptive_iht(trial, **options):
    net = unfold.AdaptiveIHT(trial.A, LAYERS, **options)
    return unfold.fit(net, trial.signals, seed=trial.seed, progress=False)


def solve(trial):
    return lambda y: unfold.solve(trial.A, y).x


def learned_baseline(name, trial, **options):
    """Trained on somewhat denser signals than it is validated and tested on.

    With fixed thresholds a rare heavy signal diverges, the more readily the wider A is. Small
    batches of typical signals meet too few of those to learn the margin that they need.
    """
    net = getattr(baselines, name)(trial.A, LAYERS, **options)
    density, margin = trial.signals.density, 0.05 * trial.setting.n / M
    denser = replace(trial.signals, density=(density, (1 + margin) * density))
    validation = trial.signals.draw(trial.A, BASELINE_VALIDATION, trial.seed + 1)
    return unfold.fit(net, denser, seed=trial.seed, validation=validation, progress=False)


def vamp(trial, **options):
    clean = trial.x @ trial.A.T
    noise = np.sqrt(np.mean(clean**2, 1)) * 10 ** (-trial.setting.snr_db / 20)
    run = partial(baselines.vamp, trial.A, density=trial.signals.density, tolerance=1e-4, **options)

    def recover(y):
        chunks = [slice(start, start + CHUNK) for start in range(0, len(y), CHUNK)]
        return np.concatenate([run(y[rows], noise=noise[rows]).x for rows in chunks])

    return recover


def oracle(trial):
    return lambda y: baselines.oracle(trial.A, y, trial.x).x


class Method(NamedTuple):
    label: str
    prepare: Callable
    is_trained: bool = False


_alista = partial(learned_baseline, "ALISTA", trusted=TRUSTED)

METHODS = {
    "adaptive": Method("AdaptiveIHT", adaptive_iht, True),
    "per-coordinate": Method(
        "AdaptiveIHT, per coordinate", partial(adaptive_iht, per_coordinate=True), True
    ),
    "solve": Method("unfold.solve, untrained", solve),
    "lista": Method("LISTA", partial(learned_baseline, "LISTA"), True),
    "alista": Method("ALISTA", partial(_alista, trust_small=True), True),
    "alista-own": Method("ALISTA, its own threshold rule", _alista, True),
    "vamp-16": Method(f"VAMP, {LAYERS} iterations", partial(vamp, max_iterations=LAYERS)),
    "vamp": Method("VAMP, converged", vamp),
    "oracle": Method("Least squares on the true support", oracle),
}
