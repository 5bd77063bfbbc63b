"""AdaptiveIHT as one kernel: tiles of signals go through all its layers together."""

from typing import Any

import numpy as np

from unfold.kernels._adaptive_layer import Model, Tile, filter_residual, finish_layer
from unfold.kernels._compile import EntryPoint
from unfold.kernels._controller import Controls, laid_out
from unfold.kernels._inner import inlined
from unfold.kernels._pointers import (
    Array,
    Rows,
    aligned,
    borrow,
    padded,
    read_only,
    real_type,
    round_up,
)
from unfold.kernels._products import BLOCK, clear
from unfold.kernels._rotated import Rotated
from unfold.kernels._rotated_products import Exact, Rough, correlate, new_exact, new_rough
from unfold.kernels._select import SLACK
from unfold.kernels._threads import Worker, share

_TILE = 16


def run_adaptive(B: Rotated, z: Array, controls: Controls, rough: bool = False) -> Array:
    """The last layer's x, (batch, n), for z of shape (batch, rows), each of about unit norm.

    With `rough`, real data is multiplied in 8 and 16 bits, about twice as fast. x is then as
    accurate as before down to about −80 dB, but no longer the same to rounding.
    """
    B.matrix.check_signals(z)
    m, n, dtype = B.matrix.m, B.matrix.n, z.dtype
    rough = rough and dtype.kind == "f"
    if rough and dtype != np.float32:
        return run_adaptive(B.single(), z.astype(np.float32), controls, rough).astype(dtype)
    sizes = m, n, 1 + (dtype.kind == "c"), len(controls.logs), len(controls.output)
    model = Model(*sizes, laid_out(controls, real_type(dtype)), B.spectrum)
    x, count = np.zeros((len(z), n), dtype), round_up(min(len(z), _TILE), BLOCK)
    kernel, forms = (_run_rough, B.sketch()) if rough else (_run_exact, new_exact(B.matrix))

    def new_worker() -> Worker:
        state = model, _new_tile(model, dtype, count), new_rough(forms, count) if rough else forms
        return lambda part: kernel[dtype](state, read_only(z[part], dtype), x[part])

    share(len(z), model.depth * m * n / (2 if rough else 1), BLOCK, new_worker)
    return x


def _new_tile(model: Model, dtype: np.dtype[Any], count: int) -> Tile:
    z, r, filtered = aligned(dtype, 3, count, padded(model.m))
    g, point = aligned(dtype, 2, count, padded(model.n + SLACK))
    longest = max(model.m, model.units, model.spectrum.ridges)
    scratch = aligned(real_type(dtype), 3, padded(longest + SLACK))
    atoms, values = (
        np.zeros(padded(model.n) + SLACK, np.int32),
        aligned(dtype, padded(model.n + SLACK)),
    )
    share, first, level, divergence, shift, drift = np.zeros((6, count))
    return Tile(
        z,
        r,
        filtered,
        g,
        point,
        share,
        first,
        level,
        divergence,
        shift,
        drift,
        scratch,
        atoms,
        values,
    )


@EntryPoint
def _run_exact(state: tuple[Model, Tile, Exact], z: Array, x: Array) -> None:
    (model, tile, exact), signals, out = borrow((state, z, x))
    _run(model, tile, exact, None, signals, len(z), out)


@EntryPoint
def _run_rough(state: tuple[Model, Tile, Rough], z: Array, x: Array) -> None:
    (model, tile, rough), signals, out = borrow((state, z, x))
    _run(model, tile, None, rough, signals, len(z), out)


@inlined
def _run(model: Model, tile: Tile, exact: Any, rough: Any, z: Rows, batch: int, x: Rows) -> None:
    for first in range(0, batch, _TILE):
        count = min(_TILE, batch - first)
        for s in range(count):
            clear(tile.r[s], model.m)  # A NaN in the last tile reached the padding too.
            for i in range(model.m):
                tile.z[s][i] = tile.r[s][i] = z[first + s][i]
            clear(tile.point[s], model.n)
            tile.divergence[s] = tile.ridge_shift[s] = tile.drift[s] = 0
        for layer in range(model.depth):
            for s in range(count):
                filter_residual(model, layer, tile, s)
            correlate(exact, rough, model.spectrum, tile.filtered, count, tile.g)
            for s in range(count):
                finish_layer(model, layer, tile, s, exact, rough, x[first + s])
