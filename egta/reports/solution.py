"""Figures of one run's solution: its mean field, its policy, and its mixture."""

from typing import Any

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from egta.reports.axes import whole_ticks, wrapped
from egta.reports.coordinates import Coordinates
from egta.reports.distributions import distribution
from egta.reports.groups import Groups, overlaid
from egta.reports.maps import centres, draw_map, draw_over_time, share_bar
from egta.reports.policies import early_times, policy_curves
from egta.result import Result
from mfg_envs.envs.layout import Layout
from mfg_envs.envs.rendering import colour_limit, frame_times
from mfg_envs.inputs.checks import Floats

_MAX_PANELS = 6
_MAX_ARROWS = 24  # along each side of a map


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
        if not layout.is_discrete:
            name = wrapped(layout.axis_title(1), 20)
            axes.set_ylabel("\n".join(filter(None, [axes.get_ylabel(), name])), fontsize="small")
            axes.set_xlabel(wrapped(layout.axis_title(0), 20), fontsize="small")
        axes.label_outer()
    return figure, panels


def weights(result: Result) -> Figure | None:
    """Each strategy's weight in the mixture, over iterations."""
    if "weights" not in result.history[-1]:
        return None
    last = result.history[-1]["weights"][:_MAX_PANELS]
    figure, panels = _row(result._run_data.layout, len(last))
    for i, axes in enumerate(panels):
        table = np.full((len(last[i]), len(result.history)), np.nan)
        for iteration, row in enumerate(result.history):
            table[: len(row["weights"][i]), iteration] = row["weights"][i]
        image = axes.imshow(table, origin="lower", aspect="auto", norm=PowerNorm(0.5, 0, 1))
        axes.set(xlabel="iteration", ylabel="strategy")
        whole_ticks(axes.xaxis, axes.yaxis)
    figure.colorbar(image, ax=panels, label="weight")
    return figure


def _legend_of_map(layout: Layout) -> str:
    """Sentences for a caption, about what this layout has."""
    star = " A star marks a bar." if layout.is_discrete else " A star marks a landmark."
    return star * bool(layout.marks.size) + " Grey is a wall." * bool(layout.walls.any())


def mean_field(result: Result, coordinates: Coordinates) -> Figure:
    """Where each population is. Places are drawn as maps, unless `coordinates` are chosen."""
    profile = result._run_data.profile.drawn()
    layout = profile.layout
    is_stationary = profile.mean_field.states.shape[1] == 1
    if coordinates is not None or not layout.is_place or (layout.is_line and is_stationary):
        return distribution(profile.samples(), coordinates)
    shares = layout.shares(profile.mean_field)[:_MAX_PANELS]
    if layout.is_line:
        figure, panels = _row(layout, len(shares))
        for own, axes in zip(shares, panels, strict=True):
            image = draw_over_time(axes, layout, own, cmap="magma", vmin=0, vmax=colour_limit(own))
            share_bar(image, axes, own)
    else:
        times = frame_times(shares.shape[1] - 1, count=6)
        figure, panels = _frames(layout, len(shares), times, side=3 if is_stationary else 1.6)
        for own, row in zip(shares, panels, strict=True):
            for t, axes in zip(times, row, strict=True):
                image = draw_map(axes, layout, own[t], "magma", colour_limit(own))
                axes.set_title("" if is_stationary else axes.get_title())
            share_bar(image, row, own[times])
    figure.set_label(f"The share of the players at each place.{_legend_of_map(layout)}")
    return figure


def policy(groups: Groups, coordinates: Coordinates) -> Figure | None:
    """The action against the state. One run's moves in a plane are drawn as arrows."""
    profiles = {
        label: runs[0]._run_data.profile.drawn() for label, runs in overlaid(groups).items()
    }
    if len(profiles) == 1 and coordinates is None:
        (profile,) = profiles.values()
        layout = profile.layout
        mean_moves = layout.is_place and layout.mean_moves(profile.policy, profile.mean_field)
        if mean_moves:
            layout, moves = mean_moves
            return _arrows(layout, moves[:_MAX_PANELS], layout.shares(profile.mean_field))
    variants = {label: profile.samples() for label, profile in profiles.items()}
    kinds = {
        (len(own), *own[0].state_titles, *own[0].action_titles, own[0].is_stationary)
        + own[0].state_labels * own[0].has_few_states
        for own in variants.values()
    }
    are_places = all(profile.layout.is_place for profile in profiles.values())
    return policy_curves(variants, coordinates, are_places) if len(kinds) == 1 else None


def _arrows(layout: Layout, moves: Floats, shares: Floats) -> Figure:
    """A quiver plot of the mean moves, over the mean field."""
    top = float(np.nanmax(np.abs(moves), initial=0)) or 1.0
    times = early_times(moves.shape[1])
    figure, panels = _frames(layout, len(moves), times, side=2.4 if len(times) > 1 else 3.4)
    stride = -(-max(layout.walls.shape) // _MAX_ARROWS)
    x = centres(layout, 0)
    y = centres(layout, 1)
    for (i, column), axes in np.ndenumerate(panels):
        t = times[column]
        draw_map(axes, layout, shares[i, t], "Oranges", 1.6 * shares[i, t].max())
        axes.set_title("" if shares.shape[1] == 1 else axes.get_title())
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
    figure.set_label(
        "The policy. An arrow is the mean action at a place, and orange shows where the players "
        f"are.{_legend_of_map(layout)}"
    )
    return figure
