"""Figures of the action against the state, for one run or for several in the same panels."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from egta.profiles.samples import Sample
from egta.reports.axes import (
    LINE_STYLES,
    MOST_BARS,
    align_alike,
    name_bars,
    name_ticks,
    new_grid,
    shared_legend,
    whole_ticks,
    wrapped,
)
from egta.reports.coordinates import Coordinates, chosen_coordinates, omitted_note
from mfg_envs.envs.rendering import frame_times
from mfg_envs.inputs.checks import Floats

Variants = dict[str, list[Sample]]  # each run's populations, under its label

_MAX_ROWS = 6
_BINS = 25
_BIN_PLAYERS = 20
_EMPTY = 1e-6  # a share of the population


def _binned(sample: Sample, t: int, coordinate: int, members: Any) -> tuple[Floats, Floats]:
    """A regressogram of some `members`: the mean state (bins,) and mean action (bins, k) by bin."""
    values = sample.states[t, members, coordinate]
    weights = sample.weights[t, members]
    if sample.is_table or sample.values_if_few(coordinate) is not None:
        bins = np.unique(values, return_inverse=True)[1]
    else:
        count = np.clip(len(values) // _BIN_PLAYERS, 1, _BINS)
        bins = np.searchsorted(np.quantile(values, np.arange(1, count) / count), values)
    masses = np.bincount(bins, weights)
    masses[masses <= _EMPTY] = np.nan
    columns = [values, *sample.actions[t, members].T]
    means = np.column_stack([np.bincount(bins, weights * own) / masses for own in columns])
    means = means if sample.is_table else means[np.isfinite(masses)]
    return means[:, 0], means[:, 1:]


def _classes(sample: Sample, t: int, split: int | None) -> Iterator[tuple[str, Any]]:
    """The players with each value of the coordinate `split`, and a label for them."""
    if split is None:
        yield "", slice(None)
        return
    for value in np.unique(sample.states[..., split]):
        members = sample.states[t, :, split] == value
        if members.any():
            yield f"{sample.state_titles[split]} = {value:.3g}", members


class _Lines:
    """Draws lines whose colour shows their run, or their first label. Dashes show the rest."""

    def __init__(self, variants: Variants) -> None:
        self._runs = list(variants)
        self._colours: dict[str, int] = {}
        self._dashes: dict[tuple[str, ...], int] = {}
        self.legend: dict[str, Any] = {}

    def draw(self, axes: Axes, x: Any, y: Floats, run: str, labels: list[str]) -> None:
        parts = list(filter(None, [run if len(self._runs) > 1 else "", *labels])) or [""]
        colour = self._colours.setdefault(parts[0], len(self._colours))
        dashes = self._dashes.setdefault(tuple(parts[1:]), len(self._dashes))
        style: dict[str, Any] = {"color": f"C{colour % 10}", "linestyle": LINE_STYLES[dashes % 4]}
        label = ", ".join(parts)
        marker = "o" if np.isfinite(y).sum() < 10 else ""
        (self.legend[label],) = axes.plot(x, y, marker=marker, markersize=4, **style)


def early_times(horizon: int) -> list[int]:
    """The times at which to draw a policy of moves, most of which are made early."""
    return sorted({int(fraction * horizon) for fraction in (0, 0.125, 0.3, 0.6)})


def policy_curves(variants: Variants, coordinates: Coordinates, are_places: bool) -> Figure:
    """A row for each population and coordinate of the action, and a column for each of a few times.

    A coordinate of the state that has few values gets a line for each.
    """
    first = next(iter(variants.values()))
    model = first[0]
    if model.has_few_states and not model.is_stationary:
        return _by_state(variants)
    if model.is_stationary and model.are_choices and 0 < len(model.state_labels) <= MOST_BARS:
        return _stacked(variants)
    shown = chosen_coordinates(model, coordinates)
    is_grid = model.is_table and are_places
    few = [c for c in shown if not is_grid and model.values_if_few(c) is not None]
    across = [c for c in shown if c not in few] or shown[:1]
    split = next((c for c in few if c not in across), None)
    pairs: list[tuple[int, int | None]]  # a coordinate of the state, and one of the action
    if model.are_choices and (len(variants) > 1 or split is not None):  # these take the colours
        pairs = [(c, a) for a in range(len(model.action_titles)) for c in across]
    elif model.are_choices:
        pairs = [(c, None) for c in across]
    elif len(model.action_titles) == len(model.state_titles):  # as a velocity goes with a position
        pairs = [(c, c) for c in across]
    else:
        pairs = [(c, a) for a in range(len(model.action_titles)) for c in across]
    rows = [(i, *pair) for i in range(len(first)) for pair in pairs][:_MAX_ROWS]
    times = frame_times(min(len(own[0].actions) for own in variants.values()) - 1, count=4)
    if are_places:
        times = early_times(times[-1] + 1)
    figure, panels = new_grid(len(rows), len(times), width=2.4, sharey="row")
    lines = _Lines(variants)
    for (row, column), axes in np.ndenumerate(panels):
        i, coordinate, action = rows[row]
        for run, samples in variants.items():
            for label, members in _classes(samples[i], times[column], split):
                x, means = _binned(samples[i], times[column], coordinate, members)
                for a in range(means.shape[1]) if action is None else [action]:
                    choice = model.action_titles[a] if action is None else ""
                    lines.draw(axes, x, means[:, a], run, [choice, label])
        _label_panel(axes, first[i], coordinate, action, is_first=column == 0)
        axes.set_title("" if row or model.is_stationary else f"t = {times[column]}")
    align_alike(figure, lambda axes: rows[figure.axes.index(axes) // len(times)][2])
    shared_legend(figure, lines.legend)
    what = "The probability of each action" if model.are_choices else "The mean action"
    where = "in each state that has players" if model.is_table else "of the players near each state"
    figure.set_label(f"The policy. {what} {where}.{omitted_note(model, shown)}")
    return figure


def _label_panel(
    axes: Axes, sample: Sample, coordinate: int, action: int | None, is_first: bool
) -> None:
    axes.set_xlabel(wrapped(sample.state_titles[coordinate]))
    if sample.state_labels:
        name_ticks(axes.xaxis, sample.state_labels)
    elif sample.is_table and not (sample.states[0, :, coordinate] % 1).any():
        whole_ticks(axes.xaxis)
    if sample.action_labels:
        name_ticks(axes.yaxis, sample.action_labels)
    if sample.are_choices:
        axes.set_ylim(-0.05, 1.05)
    if is_first:
        title = "probability" if action is None else sample.action_titles[action]
        is_choice = sample.are_choices and action is not None
        axes.set_ylabel(wrapped(sample.named(f"probability of {title}" if is_choice else title)))


def _by_state(variants: Variants) -> Figure:
    """With few states: a panel for each in which players act, with time across."""
    first = next(iter(variants.values()))[:_MAX_ROWS]
    visits = sum(s.weights[:-1].sum(axis=0) for samples in variants.values() for s in samples)
    states = np.flatnonzero(visits > _EMPTY)
    figure, panels = new_grid(len(first), len(states), width=2.4, sharey=True, sharex=True)
    lines = _Lines(variants)
    for (i, column), axes in np.ndenumerate(panels):
        x = states[column]
        for run, samples in variants.items():
            sample = samples[i]
            actions = np.where(sample.weights[:-1, x, None] > _EMPTY, sample.actions[:, x], np.nan)
            for title, series in zip(sample.action_titles, actions.T, strict=True):
                if not sample.are_choices or (series > 0).any():
                    lines.draw(axes, range(len(series)), series, run, [title])
        axes.set_title(wrapped(first[i].named(first[i].state_labels[x])), fontsize="medium")
        axes.set(xlabel="time", ylabel="probability" if first[i].are_choices else "mean action")
        axes.label_outer()
        whole_ticks(axes.xaxis)
    shared_legend(figure, lines.legend)
    figure.set_label("The policy: what the players in each state do, whenever there are any.")
    return figure


def _stacked(variants: Variants) -> Figure:
    """Without time, and with named states: a stacked bar for each, and a panel for each run."""
    rows = [(run, sample) for run, samples in variants.items() for sample in samples][:_MAX_ROWS]
    figure, panels = new_grid(len(rows), 1, width=5, sharex=True)
    bars = {}
    for (run, sample), (axes,) in zip(rows, panels, strict=True):
        chances = sample.actions[0].T * (sample.weights[0] > _EMPTY)
        for title, own, top in zip(sample.action_titles, chances, chances.cumsum(0), strict=True):
            bars[title] = axes.bar(range(len(own)), own, bottom=top - own)
        name_bars(axes, sample.state_labels)
        title = sample.named(run) if len(variants) > 1 else sample.title
        axes.set_title(title, loc="left", fontsize="medium")
        axes.set_ylabel("probability")
    shared_legend(figure, bars)
    figure.set_label("The policy. The probability of each action in each state that has players.")
    return figure
