"""Mukhopadhyay and Chakraborty's Figures 1 to 3: RHTP against HTP, both at step 0.3."""

from functools import cache, partial

import numpy as np
from matplotlib.figure import Figure

from unfold import reference
from unfold.evaluation.papers._experiment import Claim, Experiment, Row, Settings, distinct, select
from unfold.evaluation.papers._learned import Contest
from unfold.evaluation.papers._plots import curves, legend, panels
from unfold.evaluation.papers._trials import (
    Size,
    Solver,
    attempt,
    error_path,
    mean_success,
    problems,
    sweep,
    tune,
)

_M, _N, _K = 256, 512, 51
_SHOWN = 12
_HTP = "HTP, step 0.3"
_RHTP = {f"RHTP, q = {q:g}": partial(reference.rhtp, q=q) for q in (0.5, 1.0, 1.5, 2.0)}


@cache
def _solvers(settings: Settings) -> dict[str, Solver]:
    solvers: dict[str, Solver] = {_HTP: partial(reference.htp, step=0.3), **_RHTP}
    solvers["HTP, step 1"] = reference.htp
    for name, solver, steps in (
        ("HTP", reference.htp, (1.5, 2.0, 2.5, 3.0, 4.0)),
        ("RHTP", reference.rhtp, (0.5, 0.75, 1.0, 1.5, 2.0)),
    ):
        words, tuned = tune(
            solver, {"step": steps}, Size(_M, _N, 115), settings.count(12, 50), settings
        )
        solvers[f"{name}, tuned: {words}"] = tuned
    return solvers


def _measure_error(settings: Settings) -> list[Row]:
    solvers, trials = _solvers(settings), settings.count(100, 100)
    drawn = problems(Size(_M, _N, _K), trials, settings, "test")
    paths = [
        [error_path(solver, problem, _SHOWN)[0] for solver in solvers.values()]
        for problem in settings.bar("error by iteration", drawn, total=trials, unit="trial")
    ]
    return [
        {"method": name, "trials": trials, "iteration": t, "mean squared error": error}
        for name, errors in zip(solvers, np.square(paths).mean(0), strict=True)
        for t, error in enumerate(errors)
    ]


def _draw_error(rows: list[Row], figure: Figure) -> None:
    title = f"Figure 1: {_M} × {_N}, k = {_K}, {rows[0]['trials']} trials"
    [[axes]] = panels(figure, title, 1, 1)
    curves(axes, rows, "iteration", "mean squared error")
    axes.set(yscale="log", ylim=(1e-9, 1e2))
    legend(figure)


def _measure_recovery(settings: Settings) -> list[Row]:
    methods = {
        name: attempt(solver, 1e-6, relative=False) for name, solver in _solvers(settings).items()
    }
    sparsities = settings.choose([20, _K, 80, 100, 120, 140], sorted([_K, *range(10, 151, 10)]))
    counts = settings.choose([_M, 200, 165, 140, 120], [_M, *range(240, 79, -10)])
    grids = {"k": [Size(_M, _N, k) for k in sparsities], "m": [Size(m, _N, _K) for m in counts]}
    return [
        {"varied": varied} | row
        for varied, sizes in grids.items()
        for row in sweep(methods, sizes, settings.count(50, 100), settings, f"by {varied}")
    ]


def _draw_recovery(rows: list[Row], figure: Figure) -> None:
    grid = panels(figure, f"Figures 2 and 3: n = {_N}, {rows[0]['trials']} trials", 2, 2)
    for (top, bottom), varied, fixed in zip(grid.T, "km", (f"m = {_M}", f"k = {_K}"), strict=True):
        curves(top, select(rows, varied=varied), varied, "success", fixed)
        curves(bottom, select(rows, varied=varied), varied, "iterations")
        bottom.sharex(top)
    legend(figure, 4)


def _judge(rows: list[Row]) -> list[Claim]:
    claims = []
    for varied in "km":
        own = select(rows, varied=varied)
        plain, *regularized = (mean_success(own, name) for name in (_HTP, *_RHTP))
        claims.append(
            Claim(
                f"At step 0.3, RHTP recovers more than HTP for every q, over the range of {varied}",
                f"mean success {_by_q(regularized, '.0f')}% against {plain:.0f}%",
                min(regularized) > plain,
            )
        )
    by_k = select(rows, varied="k")
    counts = {row["method"]: row["iterations"] or np.inf for row in select(by_k, k=_K)}
    plain, *regularized = (counts.get(name, np.inf) for name in (_HTP, *_RHTP))
    tuned_htp, tuned_rhtp = (mean_success(by_k, name) for name in distinct(by_k, "method")[-2:])
    best = max(mean_success(by_k, name) for name in _RHTP)
    return [
        *claims,
        Claim(
            "At step 0.3, RHTP needs fewer iterations than HTP for every q",
            f"{_by_q(regularized, '.1f')} against {plain:.1f} at k = {_K}",
            max(regularized) < plain,
        ),
        Claim(
            "Beyond the paper: its RHTP also recovers more than HTP with a tuned step",
            f"mean success over k: {best:.0f}% at the best q against {tuned_htp:.0f}%; "
            f"RHTP with a tuned step has {tuned_rhtp:.0f}%",
            best > tuned_htp,
        ),
    ]


def _by_q(values: list[float], style: str) -> str:
    return " / ".join(format(value, style) for value in values)


EXPERIMENTS = (
    Experiment("error", _measure_error, _draw_error),
    Experiment("recovery", _measure_recovery, _draw_recovery, _judge),
    Contest("RHTP", Size(_M, _N, 90), layers=6, steps=100, validation=256).experiment(),
)
