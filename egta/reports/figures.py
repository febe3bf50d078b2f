"""The figures of a report, which `FIGURES` lists in order.

Those of the history's rows and of the game's outcomes are drawn here, with a line for each group
of runs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain, zip_longest

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy

from egta.history import column, is_estimate, is_judged, is_master
from egta.kinds.base import Profile, Scenario
from egta.kinds.samples import FEW
from egta.reports import drawing
from egta.reports.distributions import FAN, FAN_NOTE, draw_fan, flows, mean_field, population_row
from egta.reports.drawing import MOST_ROWS, Coordinates, Lines, finished, whole_ticks
from egta.reports.groups import Groups, all_runs, by_game, overlaid, swept_option
from egta.reports.policies import policy
from egta.reports.tables import band_name, headline_numbers, median_interval
from egta.result import Result
from mfg_envs.validation import Floats

_ROUNDING = 1e-11  # of a panel's largest value; anything less counts as zero
_LEGEND_LINE = 0.19  # inches, below a panel
_MAX_PANELS = 12
_SINGLE_PATHS = 3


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
        height = 2.6 + (_LEGEND_LINE * max(map(len, games.values())) if is_comparison else 0)
        xlabel = self.against.replace("_", " ")
        figure, panels = drawing.new_panels([self.label] * len(games), xlabel, height=height)
        for (title, game), axes in zip(games.items(), panels, strict=True):
            lines = self._draw(axes, game, labels)
            axes.set_title(title, fontsize="medium", wrap=True)
            if self.against != "seconds":
                whole_ticks(axes.xaxis)
            if self.log:
                drawing.plain_log_scale(axes)
            if is_comparison:
                below = offset_copy(axes.transAxes, figure, y=-0.5)  # in inches, under the labels
                drawing.add_legend(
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
        """Draw each group's median, in the band of its `median_interval`.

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
            count = len(members)
            label = name if count == 1 else f"{name} (median of {count}, {band_name(count)})"
            if self.against != "iteration" and not x.any():  # such as the exact oracle's env steps
                label += f", final; no {axes.get_xlabel()}"
                lines[label] = axes.axhline(y[-1], color=colour, linestyle="--")
                continue
            style = colour + drawing.LINE_STYLES[dashes % 4]
            (lines[label],) = axes.plot(x, y, style, marker="." if x.size < 3 else "")
            if self.key == "regret" and is_estimate(members[0].history[0]):
                axes.set_ylabel("estimated regret (a lower bound)")
                if len(members) == 1:
                    band = [drawn(members, key)[0, shown] for key in ("regret_low", "regret_high")]
            axes.fill_between(x, band[0], band[1], color=colour, alpha=0.18, linewidth=0)
            if self.log and (y == floor).any():
                axes.scatter(x[y == floor], y[y == floor], marker="v", s=14, color=colour)
                axes.set_title("a triangle marks zero, to rounding", loc="right", size="x-small")
        return lines


def _series(members: list[Result], key: str) -> Floats:
    """(run, iteration), NaN where a run has no value, or a regret that its judge has not seen."""
    columns = [column(run.history, key) for run in members]
    for run, values in zip(members, columns, strict=True):
        if key.startswith("regret") and any(judged := list(map(is_judged, run.history))):
            values[:] = np.where(judged, values, np.nan)
    return np.array(list(zip_longest(*columns)), dtype=float).T


def weights(result: Result) -> Figure | None:
    """Each strategy's weight in the mixture, over iterations."""
    if "weights" not in result.history[-1]:
        return None
    last = result.history[-1]["weights"][:MOST_ROWS]
    figure, panels = population_row(result._run_data.profile.layout, len(last))
    for i, axes in enumerate(panels):
        table = np.full((len(last[i]), len(result.history)), np.nan)
        for iteration, row in enumerate(result.history):
            table[: len(row["weights"][i]), iteration] = row["weights"][i]
        image = axes.imshow(table, origin="lower", aspect="auto", norm=PowerNorm(0.5, 0, 1))
        axes.set(xlabel="iteration", ylabel="strategy")
        whole_ticks(axes.xaxis)
        whole_ticks(axes.yaxis)
    figure.colorbar(image, ax=panels, label="weight")
    caption = "Each strategy's weight in the mixture. Strategy 0 is the uniform policy."
    return finished(figure, caption)


def held_out_spread(groups: Groups) -> Figure | None:
    """The distribution of a master policy's regret over its held-out starts."""
    if not any(is_master(run._row) for run in all_runs(groups)):
        return None
    figure, (axes,) = drawing.new_panels(["share of starts"], "regret from a held-out start")
    lines: Lines = {}
    for label, members in groups.items():
        if regrets := [r for run in members for r in run._row.get("held_out_regrets", ())]:
            lines[label] = axes.ecdf(regrets)
    caption = "The share of the held-out starts from which regret is at most a given number."
    return finished(figure, caption, lines)


def _named_panels(names: list[str], xlabel: str) -> tuple[Figure, dict[str, Axes]]:
    figure, panels = drawing.new_panels(names[:_MAX_PANELS], xlabel, width=3.2, height=2.3)
    return figure, dict(zip(names, panels, strict=False))


def _hide_rounding(axes: Axes) -> None:
    """Keep an outcome that is nearly constant from filling its panel."""
    low, high = axes.get_ylim()
    least = 0.03 * max(abs(low), abs(high)) + 1e-9
    if high - low < least:
        axes.set_ylim((low + high - least) / 2, (low + high + least) / 2)
    axes.ticklabel_format(axis="y", useOffset=False)


def _draw_scenarios(axes: Axes, table: Floats, scenarios: list[Scenario]) -> Lines:
    """Draw an outcome (S, T): a line for each of a few scenarios, or a fan over many."""
    lines: Lines = {}
    if len(scenarios) <= FEW:
        for k, scenario in enumerate(scenarios):
            label = f"{scenario.title} ({scenario.probability:.0%})"
            (lines[label],) = axes.plot(table[k], linestyle=drawing.LINE_STYLES[k % 4])
        return lines
    probabilities = np.array([scenario.probability for scenario in scenarios])
    draw_fan(axes, np.quantile(table, FAN, 0, weights=probabilities, method="inverted_cdf"))
    (lines["mean"],) = axes.plot(probabilities @ table)
    for scenario, series in zip(scenarios[:_SINGLE_PATHS], table, strict=False):
        (lines[scenario.title],) = axes.plot(series, linewidth=0.8)
    return lines


def _draw_spread(panels: dict[str, Axes], profile: Profile) -> str:
    """Quantiles around each default outcome that is a mean state. Returns a caption."""
    caption = ""
    for sample in [] if profile.outcomes else profile.samples():
        for coordinate in range(len(sample.state_titles)):
            if axes := panels.get(sample.mean_state_name(coordinate)):
                draw_fan(axes, sample.quantiles(coordinate, FAN)[:, :-1])
                caption = f" {FAN_NOTE} of the players."
    return caption


def outcomes_over_time(groups: Groups) -> Figure | None:
    """A panel for each outcome, with a line for each group of runs."""
    variants = overlaid(groups)
    outcomes = {label: members[0].outcomes for label, members in variants.items()}
    every_series = chain(*(table.items() for table in outcomes.values()))
    names = list(dict.fromkeys(name for name, series in every_series if len(series) > 1))
    if not names:
        return None
    profile = all_runs(variants)[0]._run_data.profile
    if len(variants) == 1:
        shocks = [name for name in profile.public_series() if name.startswith("shock")]
        names = list(dict.fromkeys([*shocks[:2], *names]))
    figure, panels = _named_panels(names, "time")
    caption = "The game's outcomes." if profile.outcomes else "Averages over the players."
    if any(np.isnan(series).any() for table in outcomes.values() for series in table.values()):
        caption += " A line ends when all have finished."
    scenarios = profile.scenarios()
    lines: Lines = {}
    if len(variants) == 1 and len(scenarios) > 1:
        tables = profile.public_series() | profile.shown_outcomes
        for name, axes in panels.items():
            lines = _draw_scenarios(axes, tables[name], scenarios)
        fan_note = f" {FAN_NOTE} of {len(scenarios)} scenarios."
        caption += fan_note if len(scenarios) > FEW else " Each scenario has a line."
    else:
        for k, (label, table) in enumerate(outcomes.items()):
            for name in panels.keys() & table.keys():
                marker = "o" if len(table[name]) <= FEW else ""
                (lines[label],) = panels[name].plot(table[name], color=f"C{k}", marker=marker)
        if len(variants) == 1:
            caption += _draw_spread(panels, profile)
        elif any(len(run._run_data.profile.scenarios()) > 1 for run in all_runs(variants)):
            caption += " Each is an expectation over the scenarios."
    if len(all_runs(variants)) > len(variants):
        caption += " Of runs that differ only in their seed, the first is drawn."
    if len(names) > len(panels):
        caption += f" These are the first {len(panels)} of {len(names)}."
    for axes in panels.values():
        axes.sharex(figure.axes[0])  # a line may end early
        whole_ticks(axes.xaxis)
        _hide_rounding(axes)
    return finished(figure, caption, lines)


def _swept_numbers(run: Result) -> dict[str, float]:
    """The value, the outcomes, and last the regret, which shows whether the run converged."""
    over_time = {name for name, series in run.outcomes.items() if len(series) > 1}
    numbers = list(headline_numbers(run, False, ["final regret"]).items())[: _MAX_PANELS - 1]
    titled = {f"{name}, mean over time" if name in over_time else name: n for name, n in numbers}
    return titled | {"final regret": run.regret}


def outcomes_against_option(groups: Groups) -> Figure | None:
    """The players' value and each outcome, against the game's option in which the runs differ."""
    swept = swept_option(groups)
    if swept is None:
        return None
    option, series = swept
    numbers = {id(run): _swept_numbers(run) for run in all_runs(groups)}
    figure, panels = _named_panels(list(next(iter(numbers.values()))), option)
    lines: Lines = {}
    for k, (label, runs_at) in enumerate(series.items()):
        for name, axes in panels.items():
            found = [[numbers[id(r)].get(name, np.nan) for r in runs] for runs in runs_at.values()]
            low, middle, high = np.transpose([np.quantile(values, [0, 0.5, 1]) for values in found])
            (lines[label],) = axes.plot(list(runs_at), middle, color=f"C{k % 10}", marker="o")
            axes.vlines(list(runs_at), low, high, color=f"C{k % 10}")
    for axes in panels.values():
        _hide_rounding(axes)
    caption = f"A player's expected return (value) and each outcome, against {option}."
    if any(len(runs) > 1 for runs_at in series.values() for runs in runs_at.values()):
        caption += " A dot is the median of the seeds, and a bar is their range."
    return finished(figure, caption, lines)


@dataclass(frozen=True)
class Kind:
    """One kind of figure. A figure's label is its caption."""

    draw: Callable[..., Figure | None]  # gives None if the runs have no data for the figure
    needs: str = "histories that have its numbers"  # what runs must be like to have this figure
    is_of_one_run: bool = False  # whether `draw` takes a single result, and not groups of them
    takes_coordinates: bool = False  # whether `draw` also gets the user's choice of coordinates

    def __call__(self, groups: Groups, coordinates: Coordinates) -> Figure | None:
        first, *others = all_runs(groups)
        if self.is_of_one_run and others:
            return None
        runs = first if self.is_of_one_run else groups
        figure = self.draw(runs, coordinates) if self.takes_coordinates else self.draw(runs)
        return figure and drawing.make_text_literal(figure)


def adds_nothing(kind: str, runs: list[Result]) -> bool:
    """Whether a report on these `runs` leaves out this kind of figure."""
    if kind == "capture":
        captures = (row.get("capture") for run in runs for row in run.history)
        return all(capture is None or abs(capture - 1) < 1e-9 for capture in captures)
    return kind in ("steps", "time") and len(runs) == 1


_ALIKE = "at most ten variants of one game, with the same kinds of state and action"
_NETWORK = (
    "a single run of a tabular game with up to 8 states and 8 steps, which has no grid or "
    "scenarios and is not stationary"
)
_REGRET = (
    "What one player could gain by deviating, summed over populations. It is 0 at equilibrium."
)
_CAPTURE = (
    "How good each best response was: 1 is exact, and 0 is no better than the current policy. "
    "A late fall, even below 0, is expected, since little is left to gain near an equilibrium."
)
_HELD_OUT = "The mean regret from starts that training never draws."
_STEPS = "Regret against the oracle's env steps."
_QUERIES = "Utility queries made by the meta-solver."
_DISTANCE = "Mean total-variation distance of the mean field from the reference equilibrium's."
FIGURES = {
    "outcomes": Kind(outcomes_over_time, f"a finite horizon, and {_ALIKE}"),
    "sweep": Kind(outcomes_against_option, "runs that differ in an option of one game"),
    "crowd": Kind(mean_field, "a single run", is_of_one_run=True, takes_coordinates=True),
    "flows": Kind(flows, _NETWORK, is_of_one_run=True),
    "policy": Kind(policy, _ALIKE, takes_coordinates=True),
    "regret": Kind(Curves("regret", "regret", _REGRET)),
    "held-out": Kind(Curves("held_out_regret", "held-out regret", _HELD_OUT)),
    "spread": Kind(held_out_spread, "a master policy"),
    "steps": Kind(Curves("regret", "regret", _STEPS, "env_steps")),
    "time": Kind(Curves("regret", "regret", "Regret against the clock.", "seconds")),
    "capture": Kind(Curves("capture", "oracle capture", _CAPTURE, log=False)),
    "queries": Kind(
        Curves("utility_queries", "utility queries so far", _QUERIES, marks_zeros=False)
    ),
    "distance": Kind(Curves("reference_distance", "distance from the reference", _DISTANCE)),
    "weights": Kind(weights, is_of_one_run=True),
}
