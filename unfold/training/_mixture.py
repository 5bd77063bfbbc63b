"""The wide mix of problems that the shipped weights are trained on."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unfold.training._signals import SparseSignals, generator_for

_MATRICES = {"gaussian": 0.55, "conditioned": 0.25, "pattern": 0.07, "orthogonal": 0.13}
# How many nonzeros each kind of amplitude allows, beside normal ones.
_AMPLITUDES = {"normal": 1.0, "sign": 0.72, "uniform": 0.87, "decaying": 1.1}
_AMPLITUDE_CHANCES = [0.55, 0.17, 0.1, 0.18]


@dataclass(frozen=True)
class Case:
    A: Tensor
    signals: SparseSignals
    k: int


def draw_case(*keys: int, knows_k: bool) -> Case:
    """A matrix, and signals from easy to about as dense as can be recovered from it.

    For a method that `knows_k`, the signals have exactly k nonzeros and little noise.
    """
    rng, generator = np.random.default_rng(keys), generator_for(*keys)

    def between(low: float, high: float) -> float:
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    ratio = between(0.09, 0.7) if knows_k or rng.random() < 0.85 else between(0.7, 1.6)
    n = round(between(150, 600) if ratio > 0.25 else between(400, 1100))
    m = round(ratio * n)
    is_complex = rng.random() < 0.15
    kind = str(rng.choice(list(_MATRICES), p=list(_MATRICES.values())))
    A = _matrix(kind, m, n, is_complex, between(3, 1e4), generator)

    amplitudes = str(rng.choice(list(_AMPLITUDES), p=_AMPLITUDE_CHANCES))
    most = min(m, n) * 0.74 * min(ratio, 1) ** 0.42 * _AMPLITUDES[amplitudes]
    if knows_k:
        k = max(1, round(most * rng.uniform(0.35, 0.85)))
        snr_db = None if kind == "conditioned" or rng.random() < 0.6 else rng.uniform(25, 60)
        return Case(A, SparseSignals(k=k, snr_db=snr_db, amplitudes=amplitudes), k)

    snr_db = None if rng.random() < 0.2 else between(9, 60) + 15 * (kind == "conditioned")
    channels = int(rng.choice([2, 3, 4, 8])) if rng.random() < 0.08 else None
    nonnegative = not is_complex and rng.random() < 0.12
    most *= 1.2 if channels or nonnegative else 1
    k = max(2, round(most * (between(0.04, 0.5) if rng.random() < 0.3 else rng.uniform(0.5, 1))))
    signals = SparseSignals(
        (math.ceil(0.7 * k), k), None, snr_db, amplitudes, channels, nonnegative
    )
    return Case(A, signals, k)


def _matrix(
    kind: str, m: int, n: int, is_complex: bool, condition: float, generator: torch.Generator
) -> Tensor:
    dtype = torch.complex64 if is_complex else torch.float32
    if kind == "pattern":
        return (torch.rand(m, n, generator=generator) < 0.5).to(dtype)
    A = torch.randn(m, n, generator=generator, dtype=dtype)
    if kind == "gaussian":
        return A
    A = torch.linalg.qr(A).Q if m > n else torch.linalg.qr(A.T).Q.T
    if kind == "orthogonal":
        return A
    singular = torch.logspace(0, -math.log10(condition), min(m, n))
    if m <= n:
        return singular[:, None] * A
    return (A * singular) @ torch.linalg.qr(torch.randn(n, n, generator=generator, dtype=dtype)).Q
