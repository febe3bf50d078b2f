"""Figures of a game's outcomes: over time, and against one of the game's options."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from egta.profiles.base import Profile, Scenario
from egta.profiles.samples import FEW
from egta.reports.distributions import FAN, FAN_NOTE, draw_fan
from egta.reports.groups import Groups, all_runs, overlaid, swept_option
from egta.reports.headlines import headline_numbers
from egta.reports.panels import LINE_STYLES, Lines, finished, new_panels
from egta.reports.ticks import whole_ticks
from egta.result import Result
from mfg_envs.inputs.checks import Floats

_MAX_PANELS = 12
_SINGLE_PATHS = 3


def _named_panels(names: list[str], xlabel: str) -> tuple[Figure, dict[str, Axes]]:
    figure, panels = new_panels(names[:_MAX_PANELS], xlabel, width=3.2, height=2.3)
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
            (lines[label],) = axes.plot(table[k], linestyle=LINE_STYLES[k % 4])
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


def over_time(groups: Groups) -> Figure | None:
    """A panel for each outcome, with a line for each group of runs."""
    variants = overlaid(groups)
    outcomes = {label: members[0].outcomes for label, members in variants.items()}
    names = [
        name for table in outcomes.values() for name, series in table.items() if len(series) > 1
    ]
    if not names:
        return None
    names = list(dict.fromkeys(names))
    profile = all_runs(variants)[0]._run_data.profile
    if len(variants) == 1:
        shocks = [name for name in profile.public_series() if name.startswith("shock")]
        names = list(dict.fromkeys([*shocks[:2], *names]))
    figure, panels = _named_panels(names, "time")
    caption = "The game's outcomes." if profile.outcomes else "Averages over the players."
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
        whole_ticks(axes.xaxis)
        _hide_rounding(axes)
    return finished(figure, caption, lines)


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
    return finished(figure, caption, lines)
