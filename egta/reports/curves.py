"""Figures of history rows: a line for each group of runs, and a panel for each game."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from egta.history import column, is_estimate
from egta.reports.axes import LINE_STYLES, new_panels, plain_log_scale, whole_ticks
from egta.reports.groups import Groups, all_runs, by_game
from egta.result import Result
from mfg_envs.inputs.checks import Floats

_ROUNDING = 1e-11  # of a panel's largest value; anything less counts as zero
_AXES = {"iteration": "iteration", "env_steps": "env steps", "seconds": "seconds"}


@dataclass(frozen=True)
class Curves:
    """One history key against another.

    Attributes:
        marks_zeros: on a log axis, draw a zero as a triangle at the bottom. Otherwise omit it.
    """

    key: str
    label: str
    against: str = "iteration"
    log: bool = True
    marks_zeros: bool = True

    def __call__(self, groups: Groups) -> Figure | None:
        every_game = by_game(groups)
        games = {title: own for title, own in every_game.items() if self._has_data(own)}
        if not games:
            return None
        figure, panels = new_panels(len(games), _AXES[self.against], self.label)
        labels = list(dict.fromkeys(label for own in every_game.values() for label in own))
        is_comparison = len(labels) > 1 or any(len(all_runs(own)) > 1 for own in games.values())
        for (title, own), axes in zip(games.items(), panels, strict=True):
            draw_curves(axes, own, self, is_comparison, labels)
            axes.set_title(title, fontsize="medium", wrap=True)
        return figure

    def _has_data(self, groups: Groups) -> bool:
        rows = [row for run in all_runs(groups) for row in run.history]
        if self.against != "iteration" and not any(column(rows, self.against)):
            return False
        values = [value for value in column(rows, self.key) if value is not None]
        return bool(values) if self.marks_zeros else any(values)


def _series(members: list[Result], key: str) -> Floats:
    """(run, iteration), NaN where a run has no value."""
    table = np.full((len(members), max(len(run.history) for run in members)), np.nan)
    for row, run in zip(table, members, strict=True):
        row[: len(run.history)] = np.array([entry.get(key) for entry in run.history], dtype=float)
    return table


def _floor(tables: list[Floats]) -> tuple[float, float]:
    """The largest value that counts as zero, and where zeros are drawn: just under all the rest."""
    values = np.concatenate([table[np.isfinite(table)] for table in tables])
    zero = _ROUNDING * values.max(initial=0)
    return zero, values[values > zero].min(initial=values.max(initial=0) or 3e-16) / 3


def draw_curves(
    axes: Axes, groups: Groups, curves: Curves, legend: bool = True, order: list[str] | None = None
) -> None:
    """Draw each group's median, in a band from its minimum to its maximum.

    The band of a single run's estimated regret is its confidence interval. A label has the colour
    of its place in `order`.
    """
    zero, floor = _floor([_series(members, curves.key) for members in groups.values()])
    lines = []
    labels = []

    def drawn(members: list[Result], key: str) -> Floats:
        table = _series(members, key)
        if curves.log:
            table[table <= zero] = floor if curves.marks_zeros else np.nan
        return table

    for label, members in groups.items():
        table = drawn(members, curves.key)
        shown = ~np.isnan(table).all(axis=0)
        if not shown.any():
            continue
        x = np.nanmedian(_series(members, curves.against)[:, shown], axis=0)
        y = np.nanmedian(table[:, shown], axis=0)
        place = (order or list(groups)).index(label)
        colour = f"C{place % 10}"
        labels.append(label if len(members) == 1 else f"{label} (median of {len(members)})")
        if curves.against != "iteration" and not x.any():  # such as the exact oracle's env steps
            lines.append(axes.axhline(y[-1], color=colour, linestyle="--"))
            labels[-1] += f", final; no {_AXES[curves.against]}"
            continue
        style = LINE_STYLES[place // 10 % 4]
        lines += axes.plot(x, y, marker="." if x.size < 3 else "", color=colour, linestyle=style)
        band = [np.nanmin(table[:, shown], axis=0), np.nanmax(table[:, shown], axis=0)]
        if curves.key == "regret" and is_estimate(members[0].history[0]):
            axes.set_ylabel("estimated regret (a lower bound)")
            if len(members) == 1:
                band = [drawn(members, key)[0, shown] for key in ("regret_low", "regret_high")]
        if len(members) > 1 or (band[0] != band[1]).any():
            low, high = np.maximum(band, floor if curves.log else -np.inf)
            axes.fill_between(x, low, high, color=colour, alpha=0.18, linewidth=0)
        if curves.log and (y == floor).any():
            axes.scatter(x[y == floor], y[y == floor], marker="v", s=14, color=colour)
            axes.set_title("a triangle marks zero, to rounding", loc="right", fontsize="x-small")
    if curves.against != "seconds":
        whole_ticks(axes.xaxis)
    if curves.log:
        plain_log_scale(axes)
    if lines and legend:
        texts = axes.legend(lines, [" "] * len(lines), frameon=False, fontsize="small").get_texts()
        for text, label in zip(texts, labels, strict=True):  # a leading `_` would hide it
            text.set_text(label)
