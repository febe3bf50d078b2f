"""Figures of the action against the state, for one run or for several in the same panels."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from egta.kinds.base import Profile
from egta.kinds.samples import Sample
from egta.reports import drawing
from egta.reports.distributions import arrows, early_times
from egta.reports.drawing import MOST_ROWS, Coordinates, Lines, finished, whole_ticks, wrapped
from egta.reports.groups import Groups, overlaid
from mfg_envs.core.layout import frame_times
from mfg_envs.validation import Floats, Mask

Variants = dict[str, list[Sample]]  # each run's populations, under its label
Members = slice | Mask  # some of a sample's points

_BINS = 25
_BIN_PLAYERS = 20
_EMPTY = 1e-6  # a share of the population


def _binned(sample: Sample, t: int, coordinate: int, members: Members) -> tuple[Floats, Floats]:
    """A regressogram of some `members`: the mean state (bins,) and mean action (bins, k) by bin."""
    values = sample.states[t, members, coordinate]
    weights = sample.weights[t, members]
    playing = values[weights > 0]
    if sample.is_table or not playing.size or sample.values_if_few(coordinate) is not None:
        bins = np.unique(values, return_inverse=True)[1]
    else:
        count = np.clip(len(playing) // _BIN_PLAYERS, 1, _BINS)
        bins = np.searchsorted(np.quantile(playing, np.arange(1, count) / count), values)
    masses = np.bincount(bins, weights)
    masses[masses <= _EMPTY] = np.nan
    columns = [values, *sample.actions[t, members].T]
    means = np.column_stack([np.bincount(bins, weights * column) / masses for column in columns])
    means = means if sample.is_table else means[np.isfinite(masses)]
    return means[:, 0], means[:, 1:]


def _classes(sample: Sample, t: int, split: int | None) -> Iterator[tuple[str, Members]]:
    """The players with each value of the coordinate `split`, and a label for them."""
    if split is None:
        yield "", slice(None)
        return
    for value in np.unique(sample.states[..., split]):
        members = sample.states[t, :, split] == value
        if members.any():
            yield f"{sample.state_titles[split]} = {value:.3g}", members


class _Pen:
    """Draws lines. Colour shows a line's first label, and dashes show its other labels."""

    def __init__(self, variants: Variants) -> None:
        self._has_one_run = len(variants) == 1
        self._colours: dict[str, int] = {}
        self._dashes: dict[tuple[str, ...], int] = {}
        self.lines: Lines = {}

    def draw(self, axes: Axes, x: ArrayLike, y: Floats, run: str, labels: list[str]) -> None:
        parts = list(filter(None, labels if self._has_one_run else [run, *labels])) or [""]
        colour = self._colours.setdefault(parts[0], len(self._colours))
        dashes = self._dashes.setdefault(tuple(parts[1:]), len(self._dashes))
        marker = "o" if np.isfinite(y).sum() < 10 else ""
        style = f"C{colour % 10}{marker}{drawing.LINE_STYLES[dashes % 4]}"
        (self.lines[", ".join(parts)],) = axes.plot(x, y, style, markersize=4)


def _signature(samples: list[Sample]) -> tuple[object, ...]:
    """What runs must share to be drawn in the same panels."""
    sample = samples[0]
    labels = sample.state_labels if sample.has_few_states else ()
    return len(samples), *sample.state_titles, *sample.action_titles, *labels


def policy(groups: Groups, coordinates: Coordinates) -> Figure | None:
    """The action against the state. One run's moves in a plane are drawn as arrows."""
    variants = overlaid(groups)
    profiles = {label: runs[0]._run_data.profile.drawn() for label, runs in variants.items()}
    if len(profiles) == 1 and coordinates is None:
        (profile,) = profiles.values()
        layout = profile.layout
        if layout.is_place and (moves := layout.mean_moves(profile.policy, profile.mean_field)):
            return arrows(profile, *moves)
    return _policy_curves(profiles, coordinates)


def _policy_curves(profiles: dict[str, Profile], coordinates: Coordinates) -> Figure | None:
    """A row for each population and coordinate of the action, and a column for each of a few times.

    A coordinate of the state that has few values gets a line for each. There is no figure unless
    the `profiles`, each under its run's label, have the same kinds of state and action.
    """
    variants = {label: profile.samples() for label, profile in profiles.items()}
    timings = {profile.is_stationary for profile in profiles.values()}
    if len(timings) != 1 or len(set(map(_signature, variants.values()))) != 1:
        return None
    (is_stationary,) = timings
    are_places = all(profile.layout.is_place for profile in profiles.values())
    first = next(iter(variants.values()))
    model = first[0]
    if model.has_few_states and not is_stationary:
        return _by_state(variants)
    if is_stationary and model.are_choices and 0 < len(model.state_labels) <= drawing.MOST_BARS:
        return _stacked(variants)
    shown = drawing.chosen_coordinates(model, coordinates)
    is_grid = model.is_table and are_places
    few = [c for c in shown if not is_grid and model.values_if_few(c) is not None]
    across = [c for c in shown if c not in few] or shown[:1]
    split = next((c for c in few if c not in across), None)
    actions: Sequence[int | None] = range(len(model.action_titles))
    if model.are_choices and len(variants) == 1 and split is None:
        actions = [None]  # the colours are free to show all choices in one panel
    pairs = [(coordinate, action) for action in actions for coordinate in across]
    if not model.are_choices and len(actions) == len(model.state_titles):
        pairs = [(c, c) for c in across]  # as a velocity goes with a position
    rows = [(i, *pair) for i in range(len(first)) for pair in pairs][:MOST_ROWS]
    ends = [max(min(s.last_time, len(s.actions) - 1) for s in run) for run in variants.values()]
    times = frame_times(min(ends), count=4)
    if are_places:
        times = early_times(times[-1] + 1)
    figure, panels = drawing.new_grid(len(rows), len(times), width=2.4, sharey="row")
    pen = _Pen(variants)
    for (row, column), axes in np.ndenumerate(panels):
        i, coordinate, action = rows[row]
        for run, samples in variants.items():
            for label, members in _classes(samples[i], times[column], split):
                x, means = _binned(samples[i], times[column], coordinate, members)
                for a in range(means.shape[1]) if action is None else [action]:
                    choice = model.action_titles[a] if action is None else ""
                    pen.draw(axes, x, means[:, a], run, [choice, label])
        _label_panel(axes, first[i], coordinate, action, is_first=column == 0)
        axes.set_title("" if row or is_stationary else f"t = {times[column]}")
    drawing.align_alike(figure, lambda axes: rows[figure.axes.index(axes) // len(times)][2])
    what = "The probability of each action" if model.are_choices else "The mean action"
    where = "in each state that has players" if model.is_table else "of the players near each state"
    note = drawing.omitted_note(model, shown)
    return finished(figure, f"The policy. {what} {where}.{note}", pen.lines)


def _label_panel(
    axes: Axes, sample: Sample, coordinate: int, action: int | None, is_first: bool
) -> None:
    axes.set_xlabel(wrapped(sample.state_titles[coordinate]))
    axes.locator_params("x", nbins=4)
    if sample.state_labels:
        drawing.name_ticks(axes.xaxis, sample.state_labels)
    elif sample.is_table and not (sample.states[0, :, coordinate] % 1).any():
        whole_ticks(axes.xaxis)
    elif not sample.is_table and (few := sample.values_if_few(coordinate)) is not None:
        axes.set_xticks(few)
    if sample.action_labels:
        drawing.name_ticks(axes.yaxis, sample.action_labels)
    if sample.are_choices:
        axes.set_ylim(-0.05, 1.05)
    if is_first:
        title = "probability" if action is None else sample.action_titles[action]
        is_choice = sample.are_choices and action is not None
        axes.set_ylabel(wrapped(sample.named(f"probability of {title}" if is_choice else title)))


def _by_state(variants: Variants) -> Figure:
    """With few states: a panel for each in which players act, with time across."""
    first = next(iter(variants.values()))[:MOST_ROWS]
    visits = sum(s.weights[:-1].sum(axis=0) for samples in variants.values() for s in samples)
    states = np.flatnonzero(visits > _EMPTY)
    figure, panels = drawing.new_grid(len(first), len(states), width=2.4, sharey=True, sharex=True)
    pen = _Pen(variants)
    for (i, column), axes in np.ndenumerate(panels):
        x = states[column]
        for run, samples in variants.items():
            sample = samples[i]
            actions = np.where(sample.weights[:-1, x, None] > _EMPTY, sample.actions[:, x], np.nan)
            for title, series in zip(sample.action_titles, actions.T, strict=True):
                if not sample.are_choices or (series > 0).any():
                    pen.draw(axes, range(len(series)), series, run, [title])
        axes.set_title(wrapped(first[i].named(first[i].state_labels[x])), fontsize="medium")
        axes.set(xlabel="time", ylabel="probability" if first[i].are_choices else "mean action")
        axes.label_outer()
        whole_ticks(axes.xaxis)
    caption = "The policy: what the players in each state do, whenever there are any."
    return finished(figure, caption, pen.lines)


def _stacked(variants: Variants) -> Figure:
    """Without time, and with named states: a stacked bar for each, and a panel for each run."""
    rows = [(run, sample) for run, samples in variants.items() for sample in samples][:MOST_ROWS]
    titles = [sample.named(run) if len(variants) > 1 else sample.title for run, sample in rows]
    figure, panels = drawing.titled_rows(titles, 1, width=5, sharex=True)
    bars: Lines = {}
    for (_, sample), (axes,) in zip(rows, panels, strict=True):
        chances = sample.actions[0].T * (sample.weights[0] > _EMPTY)
        bottoms = chances.cumsum(0) - chances
        for title, sizes, bottom in zip(sample.action_titles, chances, bottoms, strict=True):
            bars[title] = axes.bar(range(len(sizes)), sizes, bottom=bottom)
        drawing.name_bars(axes, sample.state_labels)
        axes.set_ylabel("probability")
    caption = "The policy. The probability of each action in each state that has players."
    return finished(figure, caption, bars)
