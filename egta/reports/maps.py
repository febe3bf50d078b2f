"""Figures of a game whose states are places: heat maps over time on a line, and maps of a plane."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from egta.profiles.base import Profile
from egta.reports.panels import MOST_ROWS, Panels, finished, new_grid
from egta.reports.policies import early_times
from egta.reports.ticks import whole_ticks, wrapped
from mfg_envs.envs.layout import Layout
from mfg_envs.envs.rendering import colour_limit, frame_times
from mfg_envs.inputs.checks import Floats

MARK = "#00d5ff"
_MAX_ARROWS = 24  # along each side of a map
_IN_DATA_UNITS = {"angles": "xy", "scale_units": "xy", "scale": 1}

Extent = tuple[float, float, float, float]  # left, right, bottom, top


def population_row(layout: Layout, populations: int, width: float = 3.4) -> tuple[Figure, Panels]:
    """A titled panel for each population, (populations,)."""
    figure, (panels,) = new_grid(1, populations, width, 2.6, frame=True)
    for i, axes in enumerate(panels):
        axes.set_title(layout.population_title(i, populations))
    return figure, panels


def _map_grid(profile: Profile, times: list[int], side: float) -> tuple[Figure, Panels]:
    """Labelled panels for maps, with a row for each population and a column for each time."""
    layout = profile.layout
    populations = min(len(profile.policy), MOST_ROWS)
    figure, panels = new_grid(populations, len(times), side + 0.15, side, frame=True)
    for (i, column), axes in np.ndenumerate(panels):
        axes.set_title("" if i or profile.is_stationary else f"t = {times[column]}")
        axes.set_ylabel(layout.population_title(i, populations))
        if not layout.is_discrete:
            name = wrapped(layout.axis_title(1), 20)
            axes.set_ylabel("\n".join(filter(None, [axes.get_ylabel(), name])), fontsize="small")
            axes.set_xlabel(wrapped(layout.axis_title(0), 20), fontsize="small")
        axes.label_outer()
    return figure, panels


def _heat_map(
    axes: Axes, table: Floats, extent: Extent, colours: str, norm: PowerNorm
) -> AxesImage:
    """Draw `table`, whose first row is lowest, with grey for NaN. The axes keep to its `extent`."""
    axes.set(xlim=extent[:2], ylim=extent[2:])
    cmap = colormaps[colours].with_extremes(bad="0.6")
    return axes.imshow(
        table, cmap, norm, aspect="auto", interpolation="nearest", origin="lower", extent=extent
    )


def _stars(axes: Axes, x: float | Floats, y: float | Floats) -> None:
    axes.scatter(x, y, 90, MARK, marker="*", edgecolors="black", lw=0.5, zorder=3, clip_on=False)


def _draw_over_time(axes: Axes, layout: Layout, shares: Floats) -> AxesImage:
    """The `shares` (times, cells) of a line: time across, and the state up."""
    extent = (-0.5, len(shares) - 0.5, *layout.span(0))
    table = layout.arranged(shares)[:, 0].T
    image = _heat_map(axes, table, extent, "magma", PowerNorm(1, 0, colour_limit(shares)))
    axes.set(xlabel="time", ylabel=layout.axis_title(0))
    whole_ticks(axes.xaxis)
    if layout.is_discrete:
        whole_ticks(axes.yaxis)
    for place in layout.mark_places(0):
        axes.axhline(place, color=MARK, linewidth=0.8, linestyle=":")
        _stars(axes, extent[1], place)
    return image


def draw_map(axes: Axes, layout: Layout, shares: Floats, colours: str, top: float) -> AxesImage:
    """The `shares` (cells,) of a plane, with grey walls and a star at each bar.

    A grid's first row is at the top, as in a floor plan; a particle game's y runs upward.
    """
    extent = (*layout.span(0), *layout.span(1))
    norm = PowerNorm(1 if layout.is_discrete else 0.5, 0, top)  # particles have sharp peaks
    image = _heat_map(axes, layout.arranged(shares), extent, colours, norm)
    _stars(axes, layout.mark_places(0), layout.mark_places(1))
    if layout.is_discrete:
        axes.set(aspect="equal", xticks=[], yticks=[])
        axes.invert_yaxis()
    else:
        axes.set_box_aspect(1)
        axes.tick_params(labelsize="x-small")
        axes.locator_params(nbins=3)
    return image


def share_bar(image: AxesImage, axes: Axes | Panels, shares: Floats) -> None:
    """A colour bar for the `shares` that `image` shows, which says so if it clips them."""
    top = image.get_clim()[1]
    clips = shares.max() > top * (1 + 1e-9)
    label = f"share (clipped at {top:.2g})" if clips else "share"
    extend = "max" if clips else "neither"
    image.axes.figure.colorbar(image, ax=axes, label=label, extend=extend, pad=0.03)


def _key(layout: Layout) -> str:
    """Sentences for a caption, about what this layout has."""
    star = " A star marks a bar." if layout.is_discrete else " A star marks a landmark."
    return star * bool(layout.marks.size) + " Grey is a wall." * bool(layout.walls.any())


def crowd_maps(profile: Profile) -> Figure:
    """Where each population is: at all times on a line, and at a few times in a plane."""
    layout = profile.layout
    all_shares = layout.shares(profile.mean_field)[:MOST_ROWS]
    if layout.is_line:
        figure, panels = population_row(layout, len(all_shares))
        for shares, axes in zip(all_shares, panels, strict=True):
            share_bar(_draw_over_time(axes, layout, shares), axes, shares)
    else:
        times = frame_times(all_shares.shape[1] - 1, count=6)
        figure, panels = _map_grid(profile, times, side=3 if profile.is_stationary else 1.6)
        for shares, row in zip(all_shares, panels, strict=True):
            for t, axes in zip(times, row, strict=True):
                image = draw_map(axes, layout, shares[t], "magma", colour_limit(shares))
            share_bar(image, row, shares[times])
    return finished(figure, f"The share of the players at each place.{_key(layout)}")


def arrows(profile: Profile, layout: Layout, moves: Floats) -> Figure:
    """The mean `moves` (N, T, cells, 2) in the cells of `layout`, over the mean field."""
    shares = layout.shares(profile.mean_field)
    top = float(np.nanmax(np.abs(moves), initial=0)) or 1.0
    times = early_times(moves.shape[1])
    figure, panels = _map_grid(profile, times, side=2.4 if len(times) > 1 else 3.4)
    stride = -(-max(layout.walls.shape) // _MAX_ARROWS)
    x = layout.centres(0)[::stride]
    y = layout.centres(1)[::stride]
    cell_size = np.ptp([layout.span(0), layout.span(1)], axis=1) / layout.walls.shape[::-1]
    moves = moves * cell_size * (0.9 * stride / top)  # the longest arrow nearly meets the next
    for (i, column), axes in np.ndenumerate(panels):
        t = times[column]
        draw_map(axes, layout, shares[i, t], "Oranges", 1.6 * shares[i, t].max())
        dx, dy = layout.arranged(moves[i, t].T)[:, ::stride, ::stride]
        axes.quiver(x, y, dx, dy, **_IN_DATA_UNITS, pivot="middle", width=0.009, minlength=0.5)
    caption = "An arrow is the mean action at a place, and orange shows where the players are."
    return finished(figure, f"The policy. {caption}{_key(layout)}")
