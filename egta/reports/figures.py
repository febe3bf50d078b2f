"""The figures, as Matplotlib objects that need no display."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from egta.reports.groups import Groups
from egta.result import Result
from mfg_envs.inputs.checks import Floats

_FRAMES = 6
_LINE_STYLES = ("-", "--", ":", "-.")


def new_axes(xlabel: str, ylabel: str) -> tuple[Figure, Axes]:
    """One panel, about a column of a paper wide."""
    figure = Figure(figsize=(5.2, 3.4), layout="constrained")
    axes = figure.add_subplot(xlabel=xlabel, ylabel=ylabel)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    return figure, axes


def _series(members: list[Result], key: str) -> Floats:
    """(run, iteration), NaN where a run has no value."""
    table = np.full((len(members), max(len(run.history) for run in members)), np.nan)
    for row, run in zip(table, members, strict=True):
        row[: len(run.history)] = np.array([entry.get(key) for entry in run.history], dtype=float)
    return table


@dataclass(frozen=True)
class Curves:
    """A figure of one history key over iterations.

    Attributes:
        floor: on a log axis, smaller values are drawn here. With None, zeros are left out.
    """

    key: str
    label: str
    log: bool = True
    floor: float | None = 1e-16

    def __call__(self, groups: Groups) -> Figure | None:
        figure, axes = new_axes("iteration", self.label)
        return figure if draw_curves(axes, groups, self) else None


def _whole_ticks(*axes: Axis) -> None:
    for axis in axes:
        axis.set_major_locator(MaxNLocator(integer=True, nbins=6))


def draw_curves(axes: Axes, groups: Groups, curves: Curves, legend: bool = True) -> bool:
    """Each group's median over iterations, in a band from its least to its most. False if empty."""
    lines, labels = [], []
    for i, (label, members) in enumerate(groups.items()):
        table = _series(members, curves.key)
        if curves.log:
            table = (
                np.where(table > 0, table, np.nan)
                if curves.floor is None
                else np.maximum(table, curves.floor)
            )
        x = np.flatnonzero(~np.isnan(table).all(axis=0))
        table = table[:, x]
        if not x.size:
            continue
        style: dict[str, Any] = {"color": f"C{i % 10}", "linestyle": _LINE_STYLES[i // 10 % 4]}
        lines += axes.plot(
            x, np.nanmedian(table, axis=0), marker="." if x.size < 3 else "", **style
        )
        labels.append(label if len(members) == 1 else f"{label} (median of {len(members)})")
        if len(members) > 1:
            low, high = np.nanmin(table, axis=0), np.nanmax(table, axis=0)
            axes.fill_between(x, low, high, color=style["color"], alpha=0.18, linewidth=0)
    _whole_ticks(axes.xaxis)
    if lines and curves.log:
        axes.set_yscale("log", nonpositive="mask")
    if lines and legend and (len(groups) > 1 or len(table) > 1):
        texts = axes.legend(lines, [" "] * len(lines), frameon=False, fontsize="small").get_texts()
        for text, label in zip(texts, labels, strict=True):  # a `$` or `_` in a name is no markup
            text.set(text=label, parse_math=False)
    return bool(lines)


def _only(groups: Groups) -> Result | None:
    results = [result for members in groups.values() for result in members]
    return results[0] if len(results) == 1 else None


def _weights(groups: Groups) -> Figure | None:
    if (result := _only(groups)) is None or "weights" not in result.history[-1]:
        return None
    last = result.history[-1]["weights"]
    figure = Figure(figsize=(max(5.2, 3.2 * len(last)), 3.4), layout="constrained")
    panels = figure.subplots(1, len(last), squeeze=False)[0]
    for i, axes in enumerate(panels):
        table = np.full((len(last[i]), len(result.history)), np.nan)
        for iteration, row in enumerate(result.history):
            table[: len(row["weights"][i]), iteration] = row["weights"][i]
        image = axes.imshow(table, origin="lower", aspect="auto", norm=PowerNorm(0.5, 0, 1))
        axes.set(xlabel="iteration", ylabel="strategy", title=f"population {i}" * (len(last) > 1))
        _whole_ticks(axes.xaxis, axes.yaxis)
    figure.colorbar(image, ax=panels, label="weight")
    return figure


def _crowd(groups: Groups) -> Figure | None:
    if (result := _only(groups)) is None:
        return None
    layout = result._origin.layout
    states, walls = layout.shares(result.mean_field), layout.walls
    return _heat_maps(states) if len(walls) == 1 else _frames(states, walls)


def _heat_maps(states: Floats) -> Figure:
    figure = Figure(figsize=(max(5.2, 3.6 * len(states)), 3.4), layout="constrained")
    for i, axes in enumerate(figure.subplots(1, len(states), squeeze=False)[0]):
        image = axes.imshow(states[i].T, origin="lower", aspect="auto", cmap="magma")
        axes.set(xlabel="time", ylabel="state", title=f"population {i}" * (len(states) > 1))
        _whole_ticks(axes.xaxis, axes.yaxis)
        figure.colorbar(image, ax=axes, label="share of the population")
    return figure


def _frames(states: Floats, walls: np.ndarray) -> Figure:
    times = np.unique(np.linspace(0, states.shape[1] - 1, _FRAMES).round().astype(int))
    figure = Figure(figsize=(1.5 * len(times) + 1.2, 1.5 * len(states) + 0.4), layout="constrained")
    panels = figure.subplots(len(states), len(times), squeeze=False)
    colours = colormaps["magma"].with_extremes(bad="0.6")
    for i, row in enumerate(panels):
        top = states[i, times[1:]].max()  # a crowd that starts in one cell would black out the rest
        for t, axes in zip(times, row, strict=True):
            frame = np.where(walls, np.nan, states[i, t].reshape(walls.shape))
            image = axes.imshow(frame, cmap=colours, vmin=0, vmax=top)
            axes.set(xticks=[], yticks=[], title=f"t = {t}" * (i == 0))
        row[0].set_ylabel(f"population {i}" * (len(states) > 1))
        figure.colorbar(image, ax=row, label="share", shrink=0.9, pad=0.02)
    return figure


# Each gives None for runs that have nothing of the kind to show.
FIGURES: dict[str, Callable[[Groups], Figure | None]] = {
    "regret": Curves("regret", "regret"),
    "queries": Curves("utility_queries", "utility queries so far", floor=None),
    "capture": Curves("capture", "oracle capture", log=False),
    "distance": Curves("reference_distance", "distance from the reference"),
    "weights": _weights,
    "crowd": _crowd,
}
