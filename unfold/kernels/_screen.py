"""Cheap layers that find a support of k atoms, with no refit.

A layer is approximate message passing on a `Sketch` B:

    u = x̃ + Bᵀr,   x = gate(|u|²/σ²)·u,   d = the mean slope of x in u
    r ← (1 + α)·(z − Bx + d·crosstalk·r),   x̃ = x + α·(x − u)

σ², the noise in u, is read from ‖r‖. The terms in d make that noise independent from layer to
layer, which is why each layer gains several decibels. α is d/(1 − d) for whitened rows, as in
orthogonal AMP, and zero otherwise. A signal leaves as soon as k entries stand clear of the noise.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from unfold.kernels._compile import EntryPoint
from unfold.kernels._inner import compiled
from unfold.kernels._integers import line_as_floats
from unfold.kernels._pointers import Array, Pointer, Rows, aligned, borrow, like, padded, round_up
from unfold.kernels._products import BLOCK, TILE, clear, energy, scale
from unfold.kernels._select import SLACK, count_at_least, list_at_least, list_largest
from unfold.kernels._simd import (
    add_product,
    float_to_bits,
    larger,
    line,
    line_length,
    nan_to_infinity,
    smaller,
    squared,
    store,
    swap_neighbours,
    total,
    where_below,
    zero_line,
)
from unfold.kernels._sketch import (
    BYTE_LEVELS,
    BYTE_OFFSET,
    RESIDUAL_LEVELS,
    SHORT_LEVELS,
    Sketch,
    multiply_bytes,
    quantise,
    subtract_columns,
)

_FLOOR = 1e-8  # The share of z's energy that 16 bits cannot explain.
_LEAST_CROSSTALK = 0.02  # Eight bits leave some even where B is nearly square.


class Rule(NamedTuple):
    """The learned numbers, which `benchmarks/tune_screen.py` trains for time.

    The gate opens at |u|²/σ² = opening + rarity·log(n/k) + strength·log(1 + signal/σ²), and is wide
    open `width` further on. With no cost in view, these would follow the posterior of a Gaussian x.

    Attributes:
        memory, extrapolation: Multiples of the terms in d·r and in α.
        clearance: An entry is clear of the noise at |u|²/σ² = 2·log(n) + clearance.
        progress, patience: A signal also leaves once its residual's energy has not fallen to
            `progress` times its best for `patience` layers.
    """

    opening: float = -1.5
    rarity: float = 1.5
    strength: float = 0.6
    width: float = 8.0
    memory: float = 1.0
    extrapolation: float = 1.0
    clearance: float = 3.0
    progress: float = 0.93
    patience: int = 4
    most_layers: int = 60


class Task(NamedTuple):
    """What a batch shares. `crosstalk` is σ²·n/‖r‖²: n/m, less 1 if the rows are `white`."""

    B: Sketch
    rule: Rule
    k: int
    white: bool
    crosstalk: float


def new_task(B: Sketch, rule: Rule, k: int, white: bool, rank: float) -> Task:
    return Task(B, rule, k, white, max(B.n / B.parts / rank - white, _LEAST_CROSSTALK))


class Found(NamedTuple):
    """One row or entry a signal: its atoms in order, and the layers and columns spent on it."""

    atoms: Rows
    sizes: Pointer
    layers: Pointer
    columns: Pointer


def new_found(count: int, k: int) -> Found:
    return Found(np.zeros((count, k), np.int32), *np.zeros((3, count), np.int64))


class Slots(NamedTuple):
    """One thread's signals in flight. A slot takes the next signal as soon as its own has left."""

    signal: Pointer
    r: Rows
    base: Rows  # x̃, and then u.
    small: Rows  # r in bytes,
    words: Rows  # and the same four to a word.
    sums: Rows  # Bᵀr in integers,
    factor: Pointer  # its scale,
    excess: Pointer  # and what the matrix's offset adds to it.
    start: Pointer  # ‖z‖².
    misfit: Pointer  # ‖r‖².
    best: Pointer
    waited: Pointer
    keys: Pointer  # The rest serve the signal in hand.
    listed: Pointer
    values: Pointer
    weights: Pointer


def new_slots(B: Sketch, count: int) -> Slots:
    count = round_up(min(count, TILE), BLOCK)
    small = aligned(np.int8, count, padded(B.m))
    signal, waited = np.zeros((2, count), np.int64)
    factor, excess, start, misfit, best = np.zeros((5, count), np.float32)
    keys, values, weights = aligned(np.float32, 3, padded(B.n + 16))
    r, base = aligned(np.float32, count, padded(B.m)), aligned(np.float32, count, padded(B.n))
    sums, listed = aligned(np.int32, count, padded(B.n)), np.zeros(padded(B.n) + SLACK, np.int32)
    rows = r, base, small, small.view(np.int32), sums
    return Slots(
        signal, *rows, factor, excess, start, misfit, best, waited, keys, listed, values, weights
    )


@EntryPoint
def screen(shared: Task, scratch: Slots, signals: Array, results: Found) -> None:
    """Find a support for each row z = Py. Every layer is one product of bytes for all slots."""
    task, slots, z, found = borrow((shared, scratch, signals, results))
    B, used = task.B, min(len(signals), len(scratch.signal))
    for slot in range(used):
        _admit(B, slots, slot, slot, z, found)
    admitted = used
    while used:
        multiply_bytes(slots.words, used, B.panels, B.m + 3 >> 2, (0, B.n), slots.sums)
        for slot in range(used - 1, -1, -1):
            if _layer(task, slots, slot, z[slots.signal[slot]], found):
                continue
            if admitted < len(signals):
                _admit(B, slots, slot, admitted, z, found)
                admitted += 1
            else:
                used -= 1
                _move(B, slots, used, slot)


@compiled
def _admit(B: Sketch, slots: Slots, slot: int, signal: int, z: Rows, found: Found) -> None:
    slots.signal[slot], slots.waited[slot] = signal, 0
    found.layers[signal] = found.columns[signal] = 0
    clear(slots.base[slot], B.n)
    scale(z[signal], like(slots.keys, 1), B.m, slots.r[slot])
    _encode(B, slots, slot)
    slots.start[slot] = slots.best[slot] = slots.misfit[slot]


@compiled
def _move(B: Sketch, slots: Slots, source: int, target: int) -> None:
    """Keep the slots in use together, so that the product skips the others."""
    slots.signal[target], slots.waited[target] = slots.signal[source], slots.waited[source]
    slots.start[target], slots.best[target] = slots.start[source], slots.best[source]
    scale(slots.base[source], like(slots.keys, 1), B.n, slots.base[target])
    scale(slots.r[source], like(slots.keys, 1), B.m, slots.r[target])
    _encode(B, slots, target)


@compiled
def _encode(B: Sketch, slots: Slots, slot: int) -> None:
    peak, summed = quantise(slots.r[slot], B.m, RESIDUAL_LEVELS, slots.small[slot])
    slots.factor[slot] = peak * (1 / (RESIDUAL_LEVELS * BYTE_LEVELS))
    slots.excess[slot] = summed * BYTE_OFFSET
    slots.misfit[slot] = energy(slots.r[slot], B.m)


@compiled
def _layer(task: Task, slots: Slots, slot: int, z: Pointer, found: Found) -> bool:
    """Finish one signal's layer, and say whether it needs another."""
    B, rule, signal, misfit = task.B, task.rule, slots.signal[slot], slots.misfit[slot]
    found.layers[signal] += 1
    if not 0 < slots.start[slot] < math.inf:
        found.sizes[signal] = 0
        return False
    noise = misfit * task.crosstalk / B.n
    _propose(B, slots, slot)
    clear_cut = like(z, noise * (2 * _rough_log(B.n) + rule.clearance))
    standing = count_at_least(slots.keys, B.n, clear_cut) >> B.parts - 1
    slots.waited[slot] += 1
    if misfit <= rule.progress * slots.best[slot] or found.layers[signal] == 1:
        slots.best[slot], slots.waited[slot] = misfit, 0
    stalled = slots.waited[slot] >= rule.patience or found.layers[signal] >= rule.most_layers
    explained = misfit < _FLOOR * slots.start[slot]
    if standing >= task.k or stalled or explained or not misfit < 100 * slots.start[slot]:
        size = min(task.k, standing) if explained else task.k
        _choose(B, slots, size, clear_cut, found.atoms[signal])
        found.sizes[signal] = size
        return False
    ratio = slots.start[slot] / (task.k * B.parts * noise)
    opening = rule.opening + rule.rarity * _rough_log(B.n / (task.k * B.parts))
    opening = max(opening + rule.strength * B.parts * _rough_log(1 + ratio), 0.5) + B.parts - 1
    count, slope = _gate(B, slots, slot, opening * noise, rule.width * noise, ratio / (1 + ratio))
    _advance(task, slots, slot, z, count, min(slope / B.n, 0.9))
    found.columns[signal] += count
    return True


@compiled
def _rough_log(number: float) -> float:
    """The logarithm within 0.06, read from the bits: the same on every platform, and no call."""
    return (float_to_bits(np.float32(number)) / 2**23 - 127) * math.log(2)


@compiled
def _propose(B: Sketch, slots: Slots, slot: int) -> None:
    """u = x̃ + Bᵀr, and its keys |u|², which both parts of a complex entry share."""
    u, sums, factor, excess = (
        slots.base[slot],
        slots.sums[slot],
        slots.factor[slot],
        slots.excess[slot],
    )
    keys, peaks = slots.keys, B.peaks
    for i in range(0, B.n, line_length(u)):
        gradient = line_as_floats(sums, i) - excess
        entries = add_product(line(u, i), gradient, line(peaks, i) * factor)
        squares = squared(entries)
        store(u, i, entries)
        store(keys, i, squares + swap_neighbours(squares) if B.parts == 2 else squares)


@compiled
def _gate(
    B: Sketch, slots: Slots, slot: int, opening: float, width: float, shrink: float
) -> tuple[int, float]:
    """List x where the gate is open at all; return the count of entries and their total slope."""
    u, values, listed = slots.base[slot], slots.values, slots.listed
    count = list_at_least(slots.keys, B.n, like(u, opening), listed)
    for j in range(count):
        values[j] = u[listed[j]]
    store(values, count, zero_line(u))
    zero, steepness, shift = (
        zero_line(u),
        like(u, shrink / width),
        like(u, shrink * opening / width),
    )
    top, slopes = zero + like(u, shrink), zero
    for j in range(0, count, line_length(u)):
        keys = squared(line(values, j))
        keys = (keys + swap_neighbours(keys) if B.parts == 2 else keys) * steepness
        gate = smaller(larger(keys - shift, zero), top)
        slopes += add_product(gate, where_below(gate, top, keys), like(u, 2 / B.parts))
        store(values, j, line(values, j) * gate)
    return count, total(slopes)


@compiled
def _advance(task: Task, slots: Slots, slot: int, z: Pointer, count: int, slope: float) -> None:
    """The next r and x̃, from the listed x."""
    B, r, base = task.B, slots.r[slot], slots.base[slot]
    alpha = task.white * task.rule.extrapolation * slope / (1 - slope)
    gain, memory = like(r, 1 + alpha), like(r, task.rule.memory * slope * task.crosstalk)
    for i in range(0, B.m, line_length(r)):
        store(r, i, add_product(line(z, i), line(r, i), memory) * gain)
    scale(base, like(r, -alpha), B.n, base)
    listed, values, weights, peaks = slots.listed, slots.values, slots.weights, B.peaks
    for j in range(count):
        at, value = listed[j], values[j] * gain
        base[at] += value
        weights[j] = value * peaks[at] * like(r, 1 / SHORT_LEVELS)
    subtract_columns(B, listed, weights, count, r)
    _encode(B, slots, slot)


@compiled
def _choose(B: Sketch, slots: Slots, size: int, guess: Any, atoms: Pointer) -> None:
    """List the atoms with the largest keys. The parts of a complex atom tie, so come in pairs."""
    for i in range(0, B.n, line_length(slots.keys)):
        store(slots.keys, i, nan_to_infinity(line(slots.keys, i)))
    list_largest(slots.keys, B.n, size * B.parts, guess, slots.listed)
    for j in range(size):
        atoms[j] = slots.listed[j * B.parts] >> B.parts - 1
