"""Figures of the mean field: shares, quantiles, histograms and flows, or maps for places."""

from itertools import product

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.typing import ColorType

from egta.kinds.base import Profile
from egta.kinds.samples import Sample
from egta.reports.maps import crowd_maps
from egta.reports.panels import (
    MOST_BARS,
    MOST_ROWS,
    Coordinates,
    Lines,
    align_alike,
    chosen_coordinates,
    finished,
    name_bars,
    name_ticks,
    omitted_note,
    titled_rows,
    whole_ticks,
    wrapped,
)
from egta.result import Result
from mfg_envs.core.layout import frame_times
from mfg_envs.validation import Floats

FAN = (0.05, 0.25, 0.5, 0.75, 0.95)
FAN_NOTE = "The bands hold the middle 50% and 90%"
_BINS = 30
_LEAST_FLOW = 0.005


def mean_field(result: Result, coordinates: Coordinates) -> Figure:
    """Where each population is. Places are drawn as maps, unless `coordinates` are chosen."""
    profile = result._run_data.profile.drawn()
    is_map = profile.layout.is_place and not (profile.layout.is_line and profile.is_stationary)
    if is_map and coordinates is None:
        return crowd_maps(profile)
    return _distribution(profile, coordinates)


def _distribution(profile: Profile, coordinates: Coordinates) -> Figure:
    """Each state's share if there are few. Otherwise, a fan chart and histograms."""
    samples = profile.samples()[:MOST_ROWS]
    shown = chosen_coordinates(samples[0], coordinates)
    if profile.is_stationary:
        return _invariant(samples, shown)
    if samples[0].has_few_states:
        return _state_shares(samples)
    varying = [c for c in shown if np.ptp(samples[0].states[..., c], axis=0).any()]
    if coordinates is None and not samples[0].is_table:  # a trait that never changes needs no row
        shown = varying or shown
    rows = list(product(samples, shown))[: max(MOST_ROWS, len(shown))]
    figure, panels = titled_rows([sample.title for sample, _ in rows], 2, width=3.9)
    times = frame_times(len(samples[0].weights) - 1, count=4)
    lines: Lines = {}
    for (sample, coordinate), (left, right) in zip(rows, panels, strict=True):
        _draw_over_time(left, sample, coordinate)
        for t, colour in zip(times, colormaps["viridis"](np.linspace(0, 0.85, 4)), strict=False):
            lines[f"t = {t}"] = _draw_histogram(right, sample, coordinate, t, colour)
    align_alike(figure, lambda axes: (axes.get_xlabel(), axes.get_ylabel()))
    caption = (
        f"The players' states. Left: the median over time. {FAN_NOTE} of the players. "
        f"Right: histograms at a few times.{omitted_note(samples[0], shown)}"
    )
    return finished(figure, caption, lines)


def draw_fan(axes: Axes, quantiles: Floats) -> None:
    """Bands over time from the `FAN` quantiles (level, times), without their median."""
    times = range(quantiles.shape[1])
    for low, high in ((0, -1), (1, -2)):
        axes.fill_between(times, *quantiles[[low, high]], color="C0", alpha=0.2, linewidth=0)


def _draw_over_time(axes: Axes, sample: Sample, coordinate: int) -> None:
    title = sample.state_titles[coordinate]
    few = sample.values_if_few(coordinate)
    if few is None:
        quantiles = sample.quantiles(coordinate, FAN)
        draw_fan(axes, quantiles)
        axes.plot(quantiles[len(FAN) // 2])
        axes.set_ylabel(wrapped(title))
        axes.set_title("median, 50% and 90%", loc="right", fontsize="x-small")
        if sample.state_labels:
            name_ticks(axes.yaxis, sample.state_labels)
    else:
        for value in few:
            shares = (sample.weights * (sample.states[..., coordinate] == value)).sum(axis=1)
            axes.plot(shares, label=f"{value:.3g}")
        axes.set(ylabel="share", ylim=(0, 1))
        axes.legend(title=wrapped(title), frameon=False, fontsize="small", ncols=4)
    axes.set_xlabel("time")
    whole_ticks(axes.xaxis)


def _draw_histogram(
    axes: Axes, sample: Sample, coordinate: int, t: int, colour: ColorType
) -> Artist:
    values = sample.states[t, :, coordinate]
    axes.set(xlabel=wrapped(sample.state_titles[coordinate], 50), ylabel="share")
    few = sample.values_if_few(coordinate)
    if sample.is_table or few is not None:
        points = np.unique(values) if few is None else few
        shares = np.bincount(np.searchsorted(points, values), sample.weights[t], len(points))
        if few is not None:
            axes.set(xticks=few, ylim=(0, 1.05))
        if sample.state_labels:
            name_ticks(axes.xaxis, sample.state_labels)
        style = "-" if few is None else "o"
        return axes.plot(points, shares, style, color=colour, drawstyle="steps-mid")[0]
    # Each time has bins of its own, since the population may be far narrower at one of them.
    axes.set_ylabel("density")
    low, high = np.quantile(values, [0.002, 0.998])
    least = np.ptp(sample.quantiles(coordinate, [0.01, 0.99])) / 4 or 1.0
    margin = max(least - (high - low), 0) / 2
    shares, edges = np.histogram(
        values, _BINS, (low - margin, high + margin), weights=sample.weights[t]
    )
    return axes.stairs(shares / np.diff(edges), edges, color=colour, linewidth=1.5)


def _invariant(samples: list[Sample], shown: list[int]) -> Figure:
    figure, panels = titled_rows([s.title for s in samples], len(shown), width=3.9, sharey="col")
    for (row, column), axes in np.ndenumerate(panels):
        sample = samples[row]
        if 0 < len(sample.state_labels) <= MOST_BARS:
            axes.bar(range(len(sample.state_labels)), sample.weights[0])
            name_bars(axes, sample.state_labels)
            axes.set_ylabel("share")
        else:
            _draw_histogram(axes, sample, shown[column], 0, "C0")
            axes.set_ylim(bottom=0)
    note = omitted_note(samples[0], shown)
    return finished(figure, f"The invariant distribution of the states.{note}")


def _state_shares(samples: list[Sample]) -> Figure:
    figure, panels = titled_rows([sample.title for sample in samples], 1, width=5)
    lines: Lines = {}
    for sample, (axes,) in zip(samples, panels, strict=True):
        for label, shares in zip(sample.state_labels, sample.weights.T, strict=True):
            (lines[label],) = axes.plot(shares, marker="o" if len(shares) < 10 else "")
        axes.set(xlabel="time", ylabel="share", ylim=(-0.03, 1.03))
        whole_ticks(axes.xaxis)
    return finished(figure, "The share of the players in each state.", lines)


def flows(result: Result) -> Figure | None:
    """A small game as a time-expanded network, whose edges are as wide as their flow."""
    profile = result._run_data.profile.drawn()
    if profile.flows is None:
        return None
    samples = profile.samples()[:MOST_ROWS]
    figure, panels = titled_rows([s.title for s in samples], 1, max(5, profile.flows.shape[1]))
    for sample, table, (axes,) in zip(samples, profile.flows, panels, strict=False):
        for t, source, target in np.argwhere(table > _LEAST_FLOW):
            flow = table[t, source, target]
            axes.plot([t, t + 1], [source, target], "C0", linewidth=0.5 + 9 * flow, alpha=0.55)
            place = t + 0.25, source + 0.25 * (target - source)
            box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
            axes.text(*place, f"{flow:.0%}", ha="center", va="center", size="x-small", bbox=box)
        axes.plot(*np.argwhere(sample.weights > 2 * _LEAST_FLOW).T, "o", color="0.2")
        axes.set_yticks(range(len(sample.state_labels)), map(wrapped, sample.state_labels))
        axes.set(xlabel="time", ylim=(len(sample.state_labels) - 0.5, -0.5))
        whole_ticks(axes.xaxis)
    return finished(figure, "The flows: the share of all players who take each step.")
