"""Figures of one run's solution: its mean field, its policy, and its mixture."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from egta.reports.axes import whole_ticks
from egta.reports.maps import centres, draw_map, draw_over_time, share_bar
from egta.result import Result
from mfg_envs.envs.layout import DiscreteLayout, Layout
from mfg_envs.envs.rendering import colour_limit, frame_times
from mfg_envs.inputs.checks import Floats

_MAX_PANELS = 6
_MAX_ARROWS = 24  # along each side of a map
_POLICY_TIMES = (0, 0.125, 0.3, 0.6)  # as fractions of the horizon: most moves are made early
_EMPTY = "0.85"


def _row(layout: Layout, populations: int) -> tuple[Figure, Any]:
    """A titled panel for each population."""
    figure = Figure(figsize=(max(5.2, 3.6 * populations), 3.4), layout="constrained")
    panels = figure.subplots(1, populations, squeeze=False)[0]
    for i, axes in enumerate(panels):
        axes.set_title(layout.population_title(i, populations))
    return figure, panels


def _grid(rows: int, columns: int, side: float) -> tuple[Figure, Any]:
    figure = Figure(figsize=(side * columns + 1.4, side * rows + 0.8), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _frames(layout: Layout, populations: int, times: list[int], side: float) -> tuple[Figure, Any]:
    """Labelled panels for maps, with a row for each population and a column for each time."""
    figure, panels = _grid(populations, len(times), side)
    for (i, column), axes in np.ndenumerate(panels):
        axes.set_title(f"t = {times[column]}" if i == 0 else "")
        axes.set_ylabel(layout.population_title(i, populations))
        axes.label_outer()
    return figure, panels


def weights(result: Result) -> Figure | None:
    """Each strategy's weight in the mixture, over iterations."""
    if "weights" not in result.history[-1]:
        return None
    last = result.history[-1]["weights"][:_MAX_PANELS]
    figure, panels = _row(result._origin.layout, len(last))
    for i, axes in enumerate(panels):
        table = np.full((len(last[i]), len(result.history)), np.nan)
        for iteration, row in enumerate(result.history):
            table[: len(row["weights"][i]), iteration] = row["weights"][i]
        image = axes.imshow(table, origin="lower", aspect="auto", norm=PowerNorm(0.5, 0, 1))
        axes.set(xlabel="iteration", ylabel="strategy")
        whole_ticks(axes.xaxis, axes.yaxis)
    figure.colorbar(image, ax=panels, label="weight")
    return figure


def mean_field(result: Result) -> Figure:
    """Where each population is, over time."""
    layout = result._origin.layout
    shares = layout.shares(result.mean_field)[:_MAX_PANELS]
    if layout.is_line:
        figure, panels = _row(layout, len(shares))
        for own, axes in zip(shares, panels, strict=True):
            image = draw_over_time(axes, layout, own, cmap="magma", vmin=0, vmax=colour_limit(own))
            share_bar(image, axes, own)
        return figure
    times = frame_times(shares.shape[1] - 1, count=6)
    figure, panels = _frames(layout, len(shares), times, side=1.6)
    for own, row in zip(shares, panels, strict=True):
        for t, axes in zip(times, row, strict=True):
            image = draw_map(axes, layout, own[t], "magma", colour_limit(own))
        share_bar(image, row, own[times])
    return figure


def policy(result: Result) -> Figure:
    """The mean move, or the probability of each action if actions are not moves."""
    mean_moves = result._origin.layout.mean_moves(result.policy, result.mean_field)
    if mean_moves is None:
        return _action_probabilities(result)
    layout, moves = mean_moves
    moves = moves[:_MAX_PANELS]
    top = float(np.nanmax(np.abs(moves), initial=0)) or 1.0
    if not layout.is_line:
        return _arrows(layout, moves, layout.shares(result.mean_field), top)
    figure, panels = _row(layout, len(moves))
    colours = colormaps["RdBu_r"].with_extremes(bad=_EMPTY)
    for i, axes in enumerate(panels):
        image = draw_over_time(axes, layout, moves[i, :, :, 0], cmap=colours, vmin=-top, vmax=top)
    figure.colorbar(image, ax=panels, label="mean move (red is up, blue down)")
    return figure


def _arrows(layout: Layout, moves: Floats, shares: Floats, top: float) -> Figure:
    """A quiver plot of the mean moves, over the mean field. `top` is the longest move."""
    times = sorted({int(fraction * moves.shape[1]) for fraction in _POLICY_TIMES})
    figure, panels = _frames(layout, len(moves), times, side=2.4)
    stride = -(-max(layout.walls.shape) // _MAX_ARROWS)
    x = centres(layout, 0)
    y = centres(layout, 1)
    for (i, column), axes in np.ndenumerate(panels):
        t = times[column]
        draw_map(axes, layout, shares[i, t], "Oranges", 1.6 * shares[i, t].max())
        dx, dy = layout.arranged(moves[i, t].T)[:, ::stride, ::stride] * (0.9 * stride / top)
        axes.quiver(
            x[::stride],
            y[::stride],
            dx * (x[1] - x[0] if len(x) > 1 else 1),
            dy * (y[1] - y[0]),
            angles="xy",
            scale_units="xy",
            scale=1,
            pivot="middle",
            width=0.009,
            minlength=0.5,
        )
    return figure


def _action_probabilities(result: Result) -> Figure:
    """A panel for each population and each of the actions that are taken most."""
    layout = result._origin.layout
    line = layout if layout.is_line else DiscreteLayout(layout.walls.reshape(1, -1))
    table = result.policy[:_MAX_PANELS]
    taken = result.mean_field.occupancy.sum(axis=(0, 1, 2))
    actions = np.sort(np.argsort(-taken, kind="stable")[:_MAX_PANELS])
    figure, panels = _grid(len(table), len(actions), side=2.4)
    colours = colormaps["viridis"].with_extremes(bad=_EMPTY)
    for i, row in enumerate(panels):
        for a, axes in zip(actions, row, strict=True):
            shown = np.where(result.mean_field.states[i, :-1] > 0, table[i, :, :, a], np.nan)
            image = draw_over_time(axes, line, shown, cmap=colours, vmin=0, vmax=1)
            titles = [layout.population_title(i, len(table)), layout.action_title(a)]
            axes.set_title(", ".join(filter(None, titles)))
            axes.label_outer()
    figure.colorbar(image, ax=panels, label="chance of the action")
    return figure
