"""The look that the experiments' plots share."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unfold.evaluation.papers._experiment import Row, distinct, select

_MARKERS = "osD^vP*X<>"
_MOST_MARKED = 25
_LABELS = {
    "k": "nonzeros k",
    "m": "measurements m",
    "success": "recovered, %",
    "iterations": "mean iterations when recovered",
    "milliseconds": "CPU milliseconds",
    "nmse_db": "pooled NMSE, dB",
    "median_db": "median error, dB",
}


def panels(figure: Figure, title: str, down: int, across: int) -> Any:
    """A grid of axes, (down, across), with room for a legend below."""
    figure.set_size_inches(max(4.4 * across, 7), 2.9 * down + 1.2)
    figure.suptitle(title)
    return figure.subplots(down, across, squeeze=False)


def curves(axes: Axes, rows: Sequence[Row], x: str, y: str, title: str = "") -> None:
    """One line for each method. Tuned methods are dashed."""
    for i, method in enumerate(distinct(rows, "method")):
        own = sorted(select(rows, method=method), key=lambda row: row[x])
        axes.plot(
            [row[x] for row in own],
            [float("nan") if row[y] is None else row[y] for row in own],
            label=method,
            color=f"C{i}",
            linestyle="--" if "tuned:" in method else "-",
            marker=_MARKERS[i % len(_MARKERS)] if len(own) <= _MOST_MARKED else "",
            markersize=5,
            fillstyle="none",
        )
    axes.set(xlabel=_LABELS.get(x, x), ylabel=_LABELS.get(y, y))
    axes.set_title(title, fontsize="medium")
    axes.grid(alpha=0.3)
    if all(isinstance(row[x], int) for row in rows):
        axes.locator_params("x", integer=True)
    if y == "success":
        axes.set_ylim(-4, 104)


def legend(figure: Figure, columns: int = 3) -> None:
    """The first panel's legend, for the whole figure."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(
        handles, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize="small"
    )
