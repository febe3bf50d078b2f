"""Figures of one run's solution: its crowd, its policy, and its mixture."""

import dataclasses
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from egta.reports.axes import whole_ticks
from egta.reports.maps import centres, draw_map, draw_over_time
from egta.result import Result
from mfg_envs.envs.layout import Layout
from mfg_envs.inputs.checks import Floats
from mfg_envs.particles.crowd import Rollout

_FRAMES, _MOST_PANELS, _MOST_ARROWS = 6, 6, 24
_POLICY_TIMES = (0, 0.125, 0.3, 0.6)  # of the horizon: most moves are made early
_FEW_PLAYERS = 5  # in a cell: too few to show their mean move
_EMPTY = "0.85"


def _row(count: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(max(5.2, 3.6 * count), 3.4), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False)[0]


def _grid(rows: int, columns: int, side: float) -> tuple[Figure, Any]:
    figure = Figure(figsize=(side * columns + 1.4, side * rows + 0.8), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def name_of(layout: Layout, population: int, count: int) -> str:
    """A lone population needs no name, unless it has one."""
    return layout.population(population) if count > 1 or layout.population_names else ""


def _times(last: int, count: int) -> list[int]:
    return np.unique(np.linspace(0, last, count).round().astype(int)).tolist()


def share_bar(figure: Figure, image: Any, axes: Any, shown: Floats) -> None:
    """A colour bar for shares of a population, which says so if it clips."""
    top = image.get_clim()[1]
    clips = shown.max() > top * (1 + 1e-9)
    label = f"share (clipped at {top:.2g})" if clips else "share"
    figure.colorbar(image, ax=axes, label=label, extend="max" if clips else "neither", pad=0.03)


def weights(result: Result) -> Figure | None:
    """Each strategy's share, over iterations."""
    if "weights" not in result.history[-1]:
        return None
    last = result.history[-1]["weights"][:_MOST_PANELS]
    figure, panels = _row(len(last))
    for i, axes in enumerate(panels):
        table = np.full((len(last[i]), len(result.history)), np.nan)
        for iteration, row in enumerate(result.history):
            table[: len(row["weights"][i]), iteration] = row["weights"][i]
        image = axes.imshow(table, origin="lower", aspect="auto", norm=PowerNorm(0.5, 0, 1))
        axes.set(
            xlabel="iteration",
            ylabel="strategy",
            title=name_of(result._origin.layout, i, len(last)),
        )
        whole_ticks(axes.xaxis, axes.yaxis)
    figure.colorbar(image, ax=panels, label="weight")
    return figure


def crowd(result: Result) -> Figure:
    """Where each population is, over time."""
    layout = result._origin.layout
    shares = layout.shares(result.mean_field)[:_MOST_PANELS]
    if len(layout.walls) == 1:
        figure, panels = _row(len(shares))
        for i, (own, axes) in enumerate(zip(shares, panels, strict=True)):
            image = draw_over_time(
                axes, layout, own, cmap="magma", vmin=0, vmax=layout.brightest(own)
            )
            axes.set_title(name_of(layout, i, len(shares)))
            share_bar(figure, image, axes, own)
        return figure
    times = _times(shares.shape[1] - 1, _FRAMES)
    figure, panels = _grid(len(shares), len(times), 1.6)
    for i, (own, row) in enumerate(zip(shares, panels, strict=True)):
        for t, axes in zip(times, row, strict=True):
            image = draw_map(axes, layout, own[t], "magma", layout.brightest(own))
            axes.set_title(f"t = {t}" * (i == 0))
            axes.label_outer()
        row[0].set_ylabel(name_of(layout, i, len(shares)))
        share_bar(figure, image, row, own[times])
    return figure


def _mean_moves(result: Result) -> tuple[Layout, Floats]:
    """A layout, and (N, T, cells, 1 or 2) on it; NaN where nobody is."""
    layout, played = result._origin.layout, result.mean_field
    if not isinstance(played, Rollout):
        moves = result.policy @ layout.moves
        return layout, np.where(played.states[:, :-1, :, None] > 0, moves, np.nan)
    if len(layout.walls) > 1:  # larger cells, so that each has enough players
        rows, columns = np.divmod(layout.marks, layout.walls.shape[1])
        walls = layout.walls[::2, ::2]
        layout = dataclasses.replace(
            layout, walls=walls, marks=rows // 2 * walls.shape[1] + columns // 2
        )
    steps = np.diff(played.states[..., : len(layout.bounds)], axis=1)
    if layout.wraps:
        lengths = np.diff(layout.bounds)[:, 0]
        steps -= lengths * np.round(steps / lengths)
    cells = layout.cells(played.states[:, :-1])
    moves = np.full((*cells.shape[:2], layout.walls.size, steps.shape[-1]), np.nan)
    for index in np.ndindex(cells.shape[:2]):
        shown = layout.shows(played.states[index])
        counts = np.bincount(cells[index], shown, layout.walls.size)
        parts = steps[index].T * shown
        sums = np.array([np.bincount(cells[index], part, len(counts)) for part in parts]).T
        np.divide(sums, counts[:, None], out=moves[index], where=counts[:, None] >= _FEW_PLAYERS)
    return layout, moves


def policy(result: Result) -> Figure:
    """The mean move, or where actions are no moves, the chance of each."""
    layout = result._origin.layout
    if not layout.moves.size and not layout.bounds.size:
        return _chances(result)
    layout, moves = _mean_moves(result)
    moves = moves[:_MOST_PANELS]
    top = float(np.nanmax(np.abs(moves), initial=0)) or 1.0
    if len(layout.walls) > 1:
        return _arrows(layout, moves, layout.shares(result.mean_field), top)
    figure, panels = _row(len(moves))
    colours = colormaps["RdBu_r"].with_extremes(bad=_EMPTY)
    for i, axes in enumerate(panels):
        image = draw_over_time(axes, layout, moves[i, :, :, 0], cmap=colours, vmin=-top, vmax=top)
        axes.set_title(name_of(layout, i, len(moves)))
    figure.colorbar(image, ax=panels, label="mean move (red is up, blue down)")
    return figure


def _arrows(layout: Layout, moves: Floats, shares: Floats, top: float) -> Figure:
    times = sorted({int(share * moves.shape[1]) for share in _POLICY_TIMES})
    figure, panels = _grid(len(moves), len(times), 2.4)
    every = -(-max(layout.walls.shape) // _MOST_ARROWS)
    x, y = (centres(layout, axis) for axis in (0, 1))
    for i, row in enumerate(panels):
        for t, axes in zip(times, row, strict=True):
            draw_map(axes, layout, shares[i, t], "Oranges", 1.6 * shares[i, t].max())
            dx, dy = layout.arranged(moves[i, t].T)[:, ::every, ::every] * (0.9 * every / top)
            axes.quiver(
                x[::every],
                y[::every],
                dx * (x[1] - x[0] if len(x) > 1 else 1),
                dy * (y[1] - y[0]),
                angles="xy",
                scale_units="xy",
                scale=1,
                pivot="middle",
                width=0.009,
                minlength=0.5,
            )
            axes.set_title(f"t = {t}" * (i == 0))
            axes.label_outer()
        row[0].set_ylabel(name_of(layout, i, len(moves)))
    return figure


def _chances(result: Result) -> Figure:
    layout, table = result._origin.layout, result.policy[:_MOST_PANELS]
    if len(layout.walls) > 1:  # a map whose actions are no moves: its cells in a row
        layout = Layout(
            layout.walls.reshape(1, -1),
            action_names=layout.action_names,
            population_names=layout.population_names,
        )
    taken = result.mean_field.occupancy.sum(axis=(0, 1, 2))
    actions = np.sort(np.argsort(-taken, kind="stable")[:_MOST_PANELS])
    figure, panels = _grid(len(table), len(actions), 2.4)
    colours = colormaps["viridis"].with_extremes(bad=_EMPTY)
    for i, row in enumerate(panels):
        for a, axes in zip(actions, row, strict=True):
            chances = np.where(result.mean_field.states[i, :-1] > 0, table[i, :, :, a], np.nan)
            image = draw_over_time(axes, layout, chances, cmap=colours, vmin=0, vmax=1)
            axes.set_title(
                ", ".join(filter(None, [name_of(layout, i, len(table)), layout.action(a)]))
            )
            axes.label_outer()
    figure.colorbar(image, ax=panels, label="chance of the action")
    return figure
