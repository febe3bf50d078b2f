"""Figures of a game's outcomes: over time, and against one of the game's options."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from egta.profiles.base import Profile
from egta.profiles.samples import FEW
from egta.reports.axes import (
    FAN,
    FAN_NOTE,
    LINE_STYLES,
    draw_fan,
    new_grid,
    shared_legend,
    whole_ticks,
    wrapped,
)
from egta.reports.groups import Groups, all_runs, overlaid, swept_option
from egta.reports.headlines import headline_numbers
from egta.result import Result

_MAX_PANELS = 12
_SINGLE_PATHS = 3


def _named_panels(names: list[str], xlabel: str) -> tuple[Figure, dict[str, Axes]]:
    names = names[:_MAX_PANELS]
    columns = 2 if len(names) == 4 else min(len(names), 3)
    figure, grid = new_grid(-(-len(names) // columns), columns, width=3.2)
    for axes in grid.flat[len(names) :]:
        axes.remove()
    panels = dict(zip(names, grid.flat, strict=False))
    for name, axes in panels.items():
        axes.set(xlabel=xlabel, ylabel=wrapped(name))
    return figure, panels


def _hide_rounding(axes: Axes) -> None:
    """Keep an outcome that is nearly constant from filling its panel."""
    low, high = axes.get_ylim()
    least = 0.03 * max(abs(low), abs(high)) + 1e-9
    if high - low < least:
        axes.set_ylim((low + high - least) / 2, (low + high + least) / 2)
    axes.ticklabel_format(axis="y", useOffset=False)


def _draw_scenarios(panels: dict[str, Axes], profile: Profile) -> tuple[dict[str, Any], str]:
    """A line for each of a few scenarios, or a fan over many. Returns a legend and a caption."""
    scenarios = profile.scenarios()
    probabilities = [own.probability for own in scenarios]
    lines = {}
    for name, axes in panels.items():
        table = (profile.public_series() | profile.shown_outcomes)[name]
        if len(scenarios) <= FEW:
            for k, (own, series) in enumerate(zip(scenarios, table, strict=True)):
                label = f"{own.title} ({own.probability:.0%})"
                (lines[label],) = axes.plot(series, linestyle=LINE_STYLES[k % 4])
        else:
            draw_fan(axes, np.quantile(table, FAN, 0, weights=probabilities, method="inverted_cdf"))
            (lines["mean"],) = axes.plot(probabilities @ table, color="C0")
            for k, own in enumerate(scenarios[:_SINGLE_PATHS]):
                (lines[own.title],) = axes.plot(table[k], color=f"C{k + 1}", linewidth=0.8)
    if len(scenarios) <= FEW:
        return lines, " Each scenario has a line."
    return lines, f" {FAN_NOTE} of {len(scenarios)} scenarios."


def _draw_spread(panels: dict[str, Axes], profile: Profile) -> str:
    """Quantiles around each default outcome that is a mean state. Returns a caption."""
    caption = ""
    for sample in [] if profile.outcomes else profile.samples():
        for coordinate in range(len(sample.state_titles)):
            if axes := panels.get(sample.mean_state_name(coordinate)):
                draw_fan(axes, sample.quantiles(coordinate, FAN)[:, :-1])
                caption = f" {FAN_NOTE} of the players."
    return caption


def over_time(groups: Groups) -> Figure | None:
    """A panel for each outcome, with a line for each group of runs."""
    variants = overlaid(groups)
    outcomes = {label: members[0].outcomes for label, members in variants.items()}
    names = [name for own in outcomes.values() for name, series in own.items() if len(series) > 1]
    if not names:
        return None
    names = list(dict.fromkeys(names))
    profile = all_runs(variants)[0]._run_data.profile
    if len(variants) == 1:
        shocks = [name for name in profile.public_series() if name.startswith("shock")]
        names = list(dict.fromkeys([*shocks[:2], *names]))
    figure, panels = _named_panels(names, "time")
    caption = "The game's outcomes." if profile.outcomes else "Averages over the players."
    lines: dict[str, Any] = {}
    if len(variants) == 1 and len(profile.scenarios()) > 1:
        lines, note = _draw_scenarios(panels, profile)
        caption += note
    else:
        for k, (label, own) in enumerate(outcomes.items()):
            for name in panels.keys() & own.keys():
                marker = "o" if len(own[name]) <= FEW else ""
                (lines[label],) = panels[name].plot(own[name], color=f"C{k}", marker=marker)
        if len(variants) == 1:
            caption += _draw_spread(panels, profile)
        elif any(len(run._run_data.profile.scenarios()) > 1 for run in all_runs(variants)):
            caption += " Each is an expectation over the scenarios."
    if len(all_runs(variants)) > len(variants):
        caption += " Of runs that differ only in their seed, the first is drawn."
    if len(names) > len(panels):
        caption += f" These are the first {len(panels)} of {len(names)}."
    for axes in panels.values():
        whole_ticks(axes.xaxis)
        _hide_rounding(axes)
    shared_legend(figure, lines)
    figure.set_label(caption)
    return figure


def _swept_numbers(run: Result) -> dict[str, float]:
    """The value, the outcomes, and last the regret, which shows whether the run converged."""
    over_time = {name for name, series in run.outcomes.items() if len(series) > 1}
    numbers = list(headline_numbers(run, False, ["final regret"]).items())[: _MAX_PANELS - 1]
    titled = {f"{name}, mean over time" if name in over_time else name: n for name, n in numbers}
    return titled | {"final regret": run.regret}


def against_option(groups: Groups) -> Figure | None:
    """The players' value and each outcome, against the game's option in which the runs differ."""
    swept = swept_option(groups)
    if swept is None:
        return None
    option, series = swept
    numbers = {id(run): _swept_numbers(run) for run in all_runs(groups)}
    figure, panels = _named_panels(list(next(iter(numbers.values()))), option)
    lines = {}
    for k, (label, runs_at) in enumerate(series.items()):
        for name, axes in panels.items():
            found = [[numbers[id(r)].get(name, np.nan) for r in runs] for runs in runs_at.values()]
            low, middle, high = np.transpose([np.quantile(own, [0, 0.5, 1]) for own in found])
            (lines[label],) = axes.plot(list(runs_at), middle, color=f"C{k % 10}", marker="o")
            axes.vlines(list(runs_at), low, high, color=f"C{k % 10}")
    for axes in panels.values():
        _hide_rounding(axes)
    shared_legend(figure, lines)
    figure.set_label(f"A player's expected return (value) and each outcome, against {option}.")
    return figure
