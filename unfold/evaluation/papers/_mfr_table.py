"""Pope's Table 1: how success depends on the kept ŝ, for MFR with least squares."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

from unfold import reference
from unfold.evaluation.papers._experiment import Claim, Experiment, Row, Settings, distinct, select
from unfold.evaluation.papers._plots import curves, legend, panels
from unfold.evaluation.papers._trials import Size, problems, tune

STEP = 0.3
_M, _N = 50, 400
_ANY = "any"
# Success in per cent as the paper prints it, by true sparsity and then ŝ.
_PRINTED: dict[int, dict[int | str, int]] = {
    4: {4: 26, 8: 94, 12: 93, 16: 96, 20: 95, 30: 84, 40: 41, _ANY: 100},
    8: {8: 11, 12: 51, 16: 55, 20: 53, 30: 26, 40: 6, _ANY: 79},
    12: {12: 5, 16: 7, 20: 10, 30: 0, 40: 0, _ANY: 17},
    16: {16: 0, 20: 2, 30: 0, 40: 0, _ANY: 2},
}


def _measure(settings: Settings) -> list[Row]:
    solver = partial(reference.mfr, step=STEP, least_squares=True, max_iterations=50)
    steps = {"step": (0.6, 1.0, 1.5, 2.0, 3.0)}
    words, tuned = tune(
        lambda A, y, k, step: solver(A, y, 2 * k, step=step),
        steps,
        Size(_M, _N, 8),
        settings.count(40, 200),
        settings,
    )
    ours = {
        f"ours, step {STEP}": (solver, settings.count(200, 1000)),
        f"ours, tuned: {words}": (partial(solver, **tuned.keywords), settings.count(40, 1000)),
    }
    rows: list[Row] = []
    for k, printed in _PRINTED.items():
        kept = [size for size in printed if size != _ANY]
        table: dict[str, list[float]] = {"paper": list(printed.values())}
        for name, (run, trials) in ours.items():
            drawn = problems(Size(_M, _N, k), trials, settings, "test")
            hits = [
                [p.relative_error(run(p.A, p.y, size).x) < 1e-3 for size in kept]
                for p in settings.bar(f"table, k = {k}", drawn, total=trials, unit="trial")
            ]
            table[name] = [*100 * np.mean(hits, 0), 100 * np.any(hits, 1).mean()]
        rows += [
            {"k": k, "kept": size} | {name: round(column[i], 1) for name, column in table.items()}
            for i, size in enumerate(printed)
        ]
    return rows


def _draw(rows: list[Row], figure: Figure) -> None:
    grid = panels(figure, f"Table 1: MFR with least squares, {_M} × {_N}", 1, len(_PRINTED))
    figure.set_figwidth(11)
    for axes, k in zip(grid.flat, _PRINTED, strict=True):
        points = [
            {"method": name, "kept ŝ": row["kept"], "success": row[name]}
            for row in select(rows, k=k)[:-1]
            for name in list(row)[2:]
        ]
        curves(axes, points, "kept ŝ", "success", f"k = {k}")
        axes.label_outer()
    legend(figure)


def _judge(rows: list[Row]) -> list[Claim]:
    claims = []
    for k in distinct(rows, "k"):
        *own, _ = select(rows, k=k)
        ours, paper = ([row[name] for row in own] for name in (f"ours, step {STEP}", "paper"))
        claims.append(
            Claim(
                f"At k = {k}, success peaks at a ŝ above k and falls again",
                f"ŝ = {_joined([row['kept'] for row in own])}: "
                f"ours {_joined(ours)}%; paper {_joined(paper)}%",
                bool(max(ours) > max(ours[0], ours[-1])),
            )
        )
    return claims


def _joined(values: list[float]) -> str:
    return " ".join(f"{value:g}" for value in values)


TABLE = Experiment("table", _measure, _draw, _judge)
