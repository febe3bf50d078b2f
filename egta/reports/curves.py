"""Figures of history rows: a line for each group of runs, and a panel for each game."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from egta.reports.axes import new_panels, plain_log_scale, whole_ticks
from egta.reports.groups import Groups, by_game
from egta.result import Result
from mfg_envs.inputs.checks import Floats

_LINE_STYLES = ("-", "--", ":", "-.")
_ROUNDING = 1e-9  # of a panel's largest value; anything less counts as zero
_AXES = {"iteration": "iteration", "env_steps": "env steps", "seconds": "seconds"}
ESTIMATE = "estimated regret (a lower bound)"


@dataclass(frozen=True)
class Curves:
    """One history key against another.

    Attributes:
        marks_zeros: on a log axis, draw a zero as a triangle at the bottom. Else it is left out.
    """

    key: str
    label: str
    against: str = "iteration"
    log: bool = True
    marks_zeros: bool = True

    def __call__(self, groups: Groups) -> Figure | None:
        games = {title: own for title, own in by_game(groups).items() if self._has_data(own)}
        if not games:
            return None
        figure, panels = new_panels(len(games), _AXES[self.against], self.label)
        labels = list(dict.fromkeys(label for own in by_game(groups).values() for label in own))
        is_comparison = len(labels) > 1 or any(
            len(m) > 1 for own in games.values() for m in own.values()
        )
        for (title, own), axes in zip(games.items(), panels, strict=True):
            draw_curves(axes, own, self, is_comparison, labels)
            axes.set_title(title, fontsize="medium", wrap=True)
        return figure

    def _has_data(self, groups: Groups) -> bool:
        rows = [row for members in groups.values() for run in members for row in run.history]
        if self.against != "iteration" and not any(row[self.against] for row in rows):
            return False
        values = [row[self.key] for row in rows if row.get(self.key) is not None]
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
    return zero, values[values > zero].min(initial=values.max(initial=0) or 3) / 3


def draw_curves(
    axes: Axes, groups: Groups, curves: Curves, legend: bool = True, order: list[str] | None = None
) -> None:
    """Each group's median, in a band from its least to its most, or a lone estimate's interval.

    A label has the colour of its place in `order`.
    """
    tables = {label: _series(members, curves.key) for label, members in groups.items()}
    zero, floor = _floor(list(tables.values()))
    lines, labels = [], []

    def drawn(values: Floats) -> Floats:
        return (
            np.where(values <= zero, floor if curves.marks_zeros else np.nan, values)
            if curves.log
            else values
        )

    for label, members in groups.items():
        if not (shown := ~np.isnan(drawn(tables[label])).all(axis=0)).any():
            continue
        i, table = (order or list(groups)).index(label), drawn(tables[label])[:, shown]
        x, y = (
            np.nanmedian(_series(members, curves.against)[:, shown], axis=0),
            np.nanmedian(table, axis=0),
        )
        style: dict[str, Any] = {"color": f"C{i % 10}", "linestyle": _LINE_STYLES[i // 10 % 4]}
        labels.append(label if len(members) == 1 else f"{label} (median of {len(members)})")
        if curves.against != "iteration" and not x.any():  # such as the exact oracle's env steps
            lines.append(axes.axhline(y[-1], color=style["color"], linestyle="--"))
            labels[-1] += f", final; no {_AXES[curves.against]}"
            continue
        lines += axes.plot(x, y, marker="." if x.size < 3 else "", **style)
        band = [np.nanmin(table, axis=0), np.nanmax(table, axis=0)]
        if f"{curves.key}_low" in members[0].history[0]:
            axes.set_ylabel(ESTIMATE)
            if len(members) == 1:
                band = [
                    drawn(_series(members, f"{curves.key}_{end}"))[0, shown]
                    for end in ("low", "high")
                ]
        if len(members) > 1 or (band[0] != band[1]).any():
            axes.fill_between(
                x,
                *np.maximum(band, floor if curves.log else -np.inf),
                color=style["color"],
                alpha=0.18,
                linewidth=0,
            )
        if curves.log and (y == floor).any():
            axes.scatter(x[y == floor], y[y == floor], marker="v", s=14, color=style["color"])
            axes.set_xlabel(f"{_AXES[curves.against]} (a triangle is zero, to rounding)")
    if curves.against != "seconds":
        whole_ticks(axes.xaxis)
    if curves.log:
        plain_log_scale(axes)
    if lines and legend:
        texts = axes.legend(lines, [" "] * len(lines), frameon=False, fontsize="small").get_texts()
        for text, label in zip(texts, labels, strict=True):  # a leading `_` would hide it
            text.set_text(label)
