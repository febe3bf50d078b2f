"""Figures of history rows: a line for each group of runs, and a panel for each game."""

from dataclasses import dataclass
from itertools import chain, zip_longest

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy

from egta.history import column, is_estimate
from egta.reports.bootstrap import median_interval
from egta.reports.groups import Groups, all_runs, by_game
from egta.reports.panels import LINE_STYLES, Lines, add_legend, finished, new_panels
from egta.reports.ticks import plain_log_scale, whole_ticks
from egta.result import Result
from mfg_envs.inputs.checks import Floats

_ROUNDING = 1e-11  # of a panel's largest value; anything less counts as zero
_LEGEND_LINE = 0.19  # inches, below a panel


@dataclass(frozen=True)
class Curves:
    """A figure of the history's `key`, whose axis has this `label`, `against` another key.

    Attributes:
        marks_zeros: on a log axis, draw a zero as a triangle at the bottom. Otherwise omit it.
    """

    key: str
    label: str
    caption: str
    against: str = "iteration"
    log: bool = True
    marks_zeros: bool = True

    def __call__(self, groups: Groups) -> Figure | None:
        every_game = by_game(groups)
        games = {title: game for title, game in every_game.items() if self._has_data(game)}
        if not games:
            return None
        labels = list(dict.fromkeys(chain(*every_game.values())))
        is_comparison = len(labels) > 1 or any(len(all_runs(game)) > 1 for game in games.values())
        legend_height = _LEGEND_LINE * max(map(len, games.values())) * is_comparison
        figure, panels = new_panels(
            [self.label] * len(games), self.against.replace("_", " "), height=2.6 + legend_height
        )
        for (title, game), axes in zip(games.items(), panels, strict=True):
            lines = self._draw(axes, game, labels)
            axes.set_title(title, fontsize="medium", wrap=True)
            if self.against != "seconds":
                whole_ticks(axes.xaxis)
            if self.log:
                plain_log_scale(axes)
            if is_comparison:
                below = offset_copy(axes.transAxes, figure, y=-0.5)  # in inches, under the labels
                add_legend(
                    axes, lines, loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=below
                )
        return finished(figure, self.caption)

    def _has_data(self, groups: Groups) -> bool:
        rows = [row for run in all_runs(groups) for row in run.history]
        if self.against != "iteration" and not any(column(rows, self.against)):
            return False
        values = [value for value in column(rows, self.key) if value is not None]
        return bool(values) if self.marks_zeros else any(values)

    def _draw(self, axes: Axes, groups: Groups, order: list[str]) -> Lines:
        """Draw each group's median, in the band of its 95% bootstrap interval.

        The band of a single run's estimated regret is its confidence interval. A label has the
        colour of its place in `order`.
        """
        values = _series(all_runs(groups), self.key)
        largest = np.nanmax(values, initial=0)
        zero = _ROUNDING * largest
        floor = values[values > zero].min(initial=largest or 3e-16) / 3  # where zeros are drawn

        def drawn(members: list[Result], key: str) -> Floats:
            table = _series(members, key)
            if self.log:
                table[table <= zero] = floor if self.marks_zeros else np.nan
            return table

        lines: Lines = {}
        for name, members in groups.items():
            table = drawn(members, self.key)
            shown = ~np.isnan(table).all(axis=0)
            if not shown.any():
                continue
            x = np.nanmedian(_series(members, self.against)[:, shown], axis=0)
            y = np.nanmedian(table[:, shown], axis=0)
            band = list(median_interval(table[:, shown]))
            dashes, hue = divmod(order.index(name), 10)
            colour = f"C{hue}"
            label = name if len(members) == 1 else f"{name} (median of {len(members)})"
            if self.against != "iteration" and not x.any():  # such as the exact oracle's env steps
                label += f", final; no {axes.get_xlabel()}"
                lines[label] = axes.axhline(y[-1], color=colour, linestyle="--")
                continue
            style = colour + LINE_STYLES[dashes % 4]
            (lines[label],) = axes.plot(x, y, style, marker="." if x.size < 3 else "")
            if self.key == "regret" and is_estimate(members[0].history[0]):
                axes.set_ylabel("estimated regret (a lower bound)")
                if len(members) == 1:
                    band = [drawn(members, key)[0, shown] for key in ("regret_low", "regret_high")]
            if self.key == "regret" and "ever_gained" in members[0].history[0]:
                is_judged = ~np.isnan(_series(members, "judge_steps")[:, shown]).all(axis=0)
                lines[label].set(linewidth=0.6)
                axes.scatter(x[is_judged], y[is_judged], color=colour, zorder=3)
                axes.set_ylabel("estimated regret; trust only the large dots")
            axes.fill_between(x, band[0], band[1], color=colour, alpha=0.18, linewidth=0)
            if self.log and (y == floor).any():
                axes.scatter(x[y == floor], y[y == floor], marker="v", s=14, color=colour)
                axes.set_title("a triangle marks zero, to rounding", loc="right", size="x-small")
        return lines


def _series(members: list[Result], key: str) -> Floats:
    """(run, iteration), NaN where a run has no value."""
    columns = (column(run.history, key) for run in members)
    return np.array(list(zip_longest(*columns)), dtype=float).T
