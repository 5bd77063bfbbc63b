"""One layer of AdaptiveIHT for one signal. `unfold.AdaptiveIHT` has the equations.

x̃ is dense, but each layer mixes it from the sparse x, itself and g, and B·g costs nothing when B's
rows are orthogonal. So the residual z − Bx̃ needs only a sparse product, and a layer one dense one.
"""

import math
from typing import Any, NamedTuple

from unfold.kernels import _controller as at
from unfold.kernels._bits import at_least, count_bits, store_places
from unfold.kernels._controller import Controls, adjust, describe
from unfold.kernels._inner import inlined
from unfold.kernels._pointers import (
    Pointer,
    Rows,
    like,
)
from unfold.kernels._products import energy, fill_with_nan
from unfold.kernels._rotated import Spectrum, apply_ridge, log_ridge
from unfold.kernels._rotated_products import subtract
from unfold.kernels._simd import (
    add_product,
    beside,
    larger,
    line,
    line_length,
    magnitude,
    smaller,
    squared,
    store,
    total,
    where_below,
    zero_like,
)

_MOST_DRIFT = 8  # The residual is computed afresh once its errors may have grown this many times.


class Model(NamedTuple):
    m: int
    n: int
    dimensions: int
    depth: int
    units: int
    controls: Controls
    spectrum: Spectrum


class Tile(NamedTuple):
    """The signals that go through the layers together, one row or entry each."""

    z: Rows
    r: Rows
    filtered: Rows  # r/(power + λ).
    g: Rows  # Bᴴ·filtered.
    point: Rows  # x̃.
    share: Pointer
    first_level: Pointer
    level: Pointer
    divergence: Pointer
    ridge_shift: Pointer
    drift: Pointer
    scratch: Rows  # The rest serve the signal in hand.
    atoms: Pointer
    values: Pointer


@inlined
def filter_residual(model: Model, layer: int, tile: Tile, s: int) -> None:
    S, controls, r = model.spectrum, model.controls, tile.r[s]
    prior = controls.logs[layer][at.RIDGE] + tile.ridge_shift[s], controls.prior_width
    ridge = math.exp(log_ridge(S, r, model.m, model.dimensions, prior, tile.scratch))
    measured = apply_ridge(S, r, model.m, ridge, tile.scratch[0], tile.filtered[s])
    tile.share[s] = measured / model.n if measured > 0 else 1


@inlined
def finish_layer(
    model: Model, layer: int, tile: Tile, s: int, exact: Any, rough: Any, x: Pointer
) -> None:
    controls, numbers, n = model.controls, tile.scratch[0], model.n
    unbiased = 1 / (tile.share[s] * model.spectrum.unit)
    level = math.sqrt(energy(tile.g[s], n) * unbiased * unbiased / n + 1e-30)
    _choose_numbers(model, layer, tile, s, level)
    noise = level * math.sqrt(1 - controls.measured_discount * tile.share[s])
    cut, step = (
        noise * _radius(numbers[at.THRESHOLD], model.dimensions),
        numbers[at.STEP] * unbiased,
    )
    size, density = _select(model, tile, s, step, cut)
    slope = _shrink(model, tile, s, size, step, cut)
    if layer == model.depth - 1:
        for j in range(size):
            x[tile.atoms[j]] = tile.values[j]
        if not level < math.inf:
            fill_with_nan(x, n)
        return
    height = 1 - numbers[at.WEIGHT] / (1 + squared(numbers[at.EPSILON]))
    d = numbers[at.ONSAGER] * slope + numbers[at.JUMP] * height * density / model.dimensions
    tile.divergence[s] = d = max(min(d, controls.most_divergence), -controls.most_divergence)
    gain = math.exp(math.log(numbers[at.GAIN]) * min(level / tile.first_level[s], 1))
    of_x = numbers[at.RELAXATION] * gain / (1 - d)
    mix = of_x, 1 - numbers[at.RELAXATION] - of_x * d, -of_x * d * step
    _advance(model, tile, s, size, mix, exact, rough)


@inlined
def _choose_numbers(model: Model, layer: int, tile: Tile, s: int, level: float) -> None:
    if layer == 0:
        tile.first_level[s] = tile.level[s] = level
    levels, share = (level, tile.first_level[s], tile.level[s]), tile.share[s]
    kind, measured = (model.dimensions, model.controls.nonnegative), model.spectrum.rank / model.n
    describe(levels, tile.divergence[s] / share, share, measured, kind, tile.scratch[0])
    adjust(model.controls, model.units, layer, tile.scratch)
    tile.level[s], tile.ridge_shift[s] = level, tile.scratch[2][at.RIDGE]


@inlined
def _radius(threshold: float, dimensions: int) -> float:
    """The norm that unit noise passes as rarely as `threshold` in one dimension."""
    if dimensions == 1:
        return threshold
    return (1 - 2 / (9 * dimensions) + (threshold ** (2 / 3) - 7 / 9) / dimensions**0.5) ** 1.5


@inlined
def _select(model: Model, tile: Tile, s: int, step: float, cut: float) -> tuple[int, float]:
    """List the entries of u above the cut, and measure the density at the cut in the same pass."""
    point, g, width = tile.point[s], tile.g[s], model.controls.jump_width
    one, size = like(tile.scratch[0], 1), 0
    near = zero = zero_like(squared(line(g, 0)))
    for i in range(0, model.n, line_length(g)):
        u = add_product(line(point, i), line(g, i), step)
        ratio = magnitude(u, model.controls.nonnegative) * (1 / cut)
        near += larger(zero + width * width - squared(ratio - 1), zero)
        kept = at_least(ratio, one)
        store_places(tile.atoms, size, kept, i)
        size += count_bits(kept)
    return size, total(near) * 0.75 / (width**3 * model.n)


@inlined
def _shrink(model: Model, tile: Tile, s: int, size: int, step: float, cut: float) -> float:
    """Compute x on the listed entries, and return its mean slope in u."""
    point, g, values, numbers = tile.point[s], tile.g[s], tile.values, tile.scratch[0]
    flatness = like(numbers, 1 / (1 + numbers[at.STEEPNESS]))
    steepness = like(numbers, 1 - flatness)
    for j in range(size):
        values[j] = point[tile.atoms[j]] + g[tile.atoms[j]] * like(numbers, step)
    store(values, size, zero_like(line(g, 0)))
    slopes = zero = zero_like(squared(line(g, 0)))
    for j in range(0, size, line_length(g)):
        square = smaller(squared(line(values, j) * (1 / cut)), zero + 1e8)
        steep = square * steepness
        inverse = (zero + 1) / (square * (steep + flatness) + squared(numbers[at.EPSILON]))
        pull = inverse * numbers[at.WEIGHT]
        slope = add_product(
            zero + 1 - pull,
            pull * square * (steep + steep + flatness),
            inverse * (2 / model.dimensions),
        )
        slopes += where_below(zero, square, slope)
        store(values, j, line(values, j) * (zero + 1 - pull))
    return total(slopes) / model.n


@inlined
def _advance(model: Model, tile: Tile, s: int, size: int, mix: Any, exact: Any, rough: Any) -> None:
    """x̃ ← the `mix` of x, x̃ and g, and the residual to match."""
    S, point, g, z, r = model.spectrum, tile.point[s], tile.g[s], tile.z[s], tile.r[s]
    of_x, of_point, of_g = mix
    for i in range(0, model.n, line_length(g)):
        store(point, i, add_product(line(point, i) * of_point, line(g, i), of_g))
    for j in range(size):
        tile.values[j] *= like(S.power, of_x)
        point[tile.atoms[j]] += tile.values[j]
    atoms, values = tile.atoms, tile.values
    tile.drift[s] = 1 + abs(of_point) * tile.drift[s]
    if tile.drift[s] > _MOST_DRIFT:
        atoms, values, size, of_point, of_g, tile.drift[s] = S.counting, point, model.n, 0.0, 0.0, 1
    for i in range(0, model.m, line_length(r)):
        rest = add_product(line(z, i), line(r, i) - line(z, i), of_point)
        image = line(tile.filtered[s], i) * beside(r, S.power, i)
        store(r, i, add_product(rest, image, -of_g * S.unit))
    subtract(exact, rough, S, atoms, values, size, r)
