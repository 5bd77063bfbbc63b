"""The generalised paper's Poisson denoising: its pictures of the cameraman, and its Table 1.

The paper states neither its budgets nor the sparse image's peak, and its galaxy is not at hand.
Every method gets the budget with the least error on a draw of noise that is not the one scored.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from unfold._checks import require
from unfold.evaluation.papers._denoisers import Denoiser, Denoisers
from unfold.evaluation.papers._experiment import Claim, Experiment, Row, Settings, distinct, select
from unfold.operators import Curvelets, UndecimatedWavelets, Wavelets

_SIDE = 256
_PEAKS = (5, 30)
_GREEDY = ("GSP", "GCoSaMP", "GHTP", "GIHT")
_SPARSE, _HUBBLE = "sparse cameraman", "Hubble deep field"
# At this peak the counts' mean absolute error is close to the paper's 1.57.
_SPARSE_PEAK, _SPARSE_SHARE = 9, 0.15
_LEVELS = 3  # Like the curvelets, these leave an eighth of each axis to the coarse band.
_FRAMES: dict[str, Any] = {
    "wavelets": partial(UndecimatedWavelets, levels=_LEVELS),
    "curvelets": Curvelets,
}
_MOST_DOUBLINGS = 5


class _Scored(dict[str, Any]):
    """A row of the table that also carries its pictures, which stay out of the CSV file."""

    picture: np.ndarray
    truth: np.ndarray


def _photograph(name: str, peak: float) -> Tensor:
    skimage = require("skimage", "imaging")
    image = getattr(skimage.data, name)()[:512, :512]
    image = skimage.color.rgb2gray(image) if image.ndim == 3 else image
    image = skimage.transform.downscale_local_mean(image, 512 // _SIDE)
    return torch.tensor(peak * image / image.max(), dtype=torch.float32).flatten()


def _sparse_cameraman(k: int) -> tuple[Tensor, float]:
    """k details of the orthonormal basis, whose atoms the frame has too; and their ℓ1 norm."""
    basis = Denoisers(Wavelets((_SIDE, _SIDE), levels=_LEVELS))
    c = basis.largest(basis.frame.adjoint(_photograph("camera", 1)), k)
    image = basis.frame(c)
    image = image - image.min()  # A constant lies in the coarse band.
    gain = _SPARSE_PEAK / float(image.max())
    return gain * image, gain * basis.l1_norm(c)


def _best_budget(error: Callable[[float], float], guess: float) -> float:
    """Double or halve while the error falls, then take the bottom of the parabola."""
    at = cache(lambda doublings: error(guess * 2.0**doublings))
    best = 0
    while (lower := min((best, best - 1, best + 1), key=at)) != best:
        best = lower
        if abs(best) == _MOST_DOUBLINGS:
            return guess * 2.0**best
    left, right = at(best - 1) - at(best), at(best + 1) - at(best)
    return guess * 2.0 ** (best + (left - right) / (2 * (left + right) or math.inf))


class _Trial:
    """One image in one frame."""

    def __init__(self, image: str, truth: Tensor, denoisers: Denoisers, settings: Settings) -> None:
        self.image, self.truth, self.denoisers, self.settings = image, truth, denoisers, settings
        self.peak = round(float(truth.max()))
        rng, count = settings.rng(image, self.peak), 1 + settings.count(1, 5)
        draws = torch.tensor(rng.poisson(truth.clamp(min=0), (count, len(truth)))).float()
        self.for_tuning, *self.for_scoring = draws

    def rows(self, *methods: str) -> Iterator[Row]:
        yield self.scored("noisy", lambda y, _: y)
        yield self.scored("coarse band", lambda y, _: self.denoisers.coarse(y))
        for method in self.settings.bar(f"{self.image}, peak {self.peak}", methods):
            denoise = getattr(self.denoisers, method.lower().replace("ℓ", "l"))
            budget = _best_budget(partial(self._tuning_error, denoise), self._guess(method))
            yield self.scored(method, denoise, round(budget))

    def scored(self, method: str, denoise: Denoiser, budget: float | None = None) -> Row:
        ssim = require("skimage.metrics", "imaging").structural_similarity
        truth = self.truth.view(_SIDE, _SIDE).numpy()
        pictures = [denoise(y, budget or 0).clamp(min=0) for y in self.for_scoring]
        arrays = torch.stack(pictures).view(-1, _SIDE, _SIDE).numpy()
        row = _Scored(image=self.image, peak=self.peak, method=method, budget=budget)
        row["mae"] = float(np.abs(arrays - truth).mean())
        row["ssim"] = float(np.mean([ssim(x, truth, data_range=self.peak) for x in arrays]))
        row["brightness"] = float(arrays.mean() / truth.mean())
        row["contrast"] = float(np.polyfit(truth.ravel(), arrays.mean(0).ravel(), 1)[0])
        row.picture, row.truth = arrays[0], truth
        return row

    def _tuning_error(self, denoise: Denoiser, budget: float) -> float:
        return float((denoise(self.for_tuning, budget).clamp(min=0) - self.truth).abs().mean())

    def _guess(self, method: str) -> float:
        """From the true coefficients that stand above the noise."""
        c, weights = self.denoisers.frame.adjoint(self.truth), self.denoisers.weights
        above = (c.abs() > 2 * weights * self.truth.mean().sqrt()) & ~self.denoisers.frame.coarse
        if method == "ℓ1":
            return max(self.denoisers.l1_norm(c * above), 1.0)
        return max(int(above.sum()) / (4 if method.endswith(("SP", "MP")) else 1), 1.0)


def _denoisers(frame: str, settings: Settings) -> Denoisers:
    return Denoisers(_FRAMES[frame]((_SIDE, _SIDE)), effort=settings.choose(1, 5))


@torch.no_grad()
def _measure_cameraman(frame: str, settings: Settings) -> list[Row]:
    denoisers = _denoisers(frame, settings)
    trials = [_Trial("cameraman", _photograph("camera", p), denoisers, settings) for p in _PEAKS]
    return [row for trial in trials for row in trial.rows(*_GREEDY, "ℓ1")]


@torch.no_grad()
def _measure_table(settings: Settings) -> list[Row]:
    denoisers, k = _denoisers("wavelets", settings), round(_SPARSE_SHARE * _SIDE**2)
    image, norm = _sparse_cameraman(k)
    sparse, methods = _Trial(_SPARSE, image, denoisers, settings), ("GSP", "SP", "ℓ1", "Anscombe")
    return [
        *sparse.rows(*methods),
        sparse.scored("GSP, true k", denoisers.gsp, k),
        sparse.scored("SP, true k", denoisers.sp, k),
        sparse.scored("ℓ1, true norm", denoisers.l1, round(norm)),
        *_Trial(_HUBBLE, _photograph("hubble_deep_field", 5), denoisers, settings).rows(*methods),
    ]


def _draw(title: str, rows: list[Any], figure: Figure) -> None:
    """A line of pictures for each image and peak, all on its original's grey scale."""
    rows = [row for row in rows if row["method"] != "coarse band" and "true" not in row["method"]]
    lines = [select(rows, peak=peak) for peak in distinct(rows, "peak")]
    figure.set_size_inches(2.3 * (len(lines[0]) + 1), 2.75 * len(lines) + 0.4)
    figure.suptitle(title)
    for panels, line in zip(figure.subplots(len(lines), len(lines[0]) + 1), lines, strict=True):
        first: Any = line[0]
        pictures = {f"{first['image']}\npeak {first['peak']}": first.truth} | {
            f"{row['method']}\nMAE {row['mae']:.2f}, SSIM {row['ssim']:.2f}": vars(row)["picture"]
            for row in line
        }
        for axes, (words, picture) in zip(panels, pictures.items(), strict=True):
            axes.imshow(picture, cmap="gray", vmin=0, vmax=first["peak"])
            axes.set_title(words, fontsize="medium")
            axes.set_axis_off()


def _compare(statement: str, rows: list[Row], key: str, less: Any, more: Any) -> Claim:
    """The claim that `key` is less for each of some methods than for each of some others."""
    values = {row["method"]: row[key] for row in rows}
    measured = ", ".join(f"{method} {values[method]:.3f}" for method in (*less, *more))
    holds = max(values[method] for method in less) < min(values[method] for method in more)
    return Claim(statement, f"{key}: {measured}", holds)


def _judge_cameraman(rows: list[Row]) -> list[Claim]:
    return [
        _compare(f"At peak {peak}, {statement}", select(rows, peak=peak), key, less, more)
        for peak in _PEAKS
        for statement, key, less, more in (
            ("GHTP and GIHT beat GSP and GCoSaMP", "mae", _GREEDY[2:], _GREEDY[:2]),
            ("the greedy methods keep more contrast than ℓ1", "contrast", ["ℓ1"], _GREEDY),
        )
    ]


def _judge_table(rows: list[Row]) -> list[Claim]:
    sparse, hubble = select(rows, image=_SPARSE), select(rows, image=_HUBBLE)
    exact = ["GSP, true k"], ["SP, true k", "ℓ1, true norm"]
    return [
        _compare(f"With the true budgets, GSP is best on the {_SPARSE}", sparse, "mae", *exact),
        _compare(f"Tuned, GSP is best on the {_SPARSE}", sparse, "mae", ["GSP"], ["SP", "ℓ1"]),
        _compare(f"Tuned, GSP is best on the {_HUBBLE}", hubble, "mae", ["GSP"], ["SP", "ℓ1"]),
    ]


EXPERIMENTS = (
    *(
        Experiment(
            frame,
            partial(_measure_cameraman, frame),
            partial(_draw, f"Poisson denoising in {frame}"),
            _judge_cameraman,
        )
        for frame in _FRAMES
    ),
    Experiment("table", _measure_table, partial(_draw, "Table 1, in wavelets"), _judge_table),
)
