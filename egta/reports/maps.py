"""Drawing values over a layout: over state and time on a line, and on the map in a plane."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm

from egta.reports.axes import whole_ticks
from mfg_envs.envs.layout import Layout
from mfg_envs.inputs.checks import Floats

MARK = "#00d5ff"


def centres(layout: Layout, axis: int) -> Floats:
    """The drawn cells' centres along an axis."""
    edges = np.linspace(*layout.span(axis), layout.walls.shape[1 - axis] + 1)
    return (edges[1:] + edges[:-1]) / 2


def mark_places(layout: Layout, axis: int) -> Floats:
    """Where the marks are drawn along an axis."""
    return centres(layout, axis)[layout.marked()[1 - axis]]


def draw_over_time(axes: Axes, layout: Layout, values: Floats, **style: Any) -> Any:
    """`values` (times, cells) of a line: time across, and the state up."""
    extent = (-0.5, len(values) - 0.5, *layout.span(0))
    table = layout.arranged(values)[:, 0].T
    image = axes.imshow(
        table, origin="lower", aspect="auto", extent=extent, interpolation="nearest", **style
    )
    axes.set(xlabel="time", ylabel=layout.axis_title(0))
    whole_ticks(axes.xaxis)
    if layout.is_discrete:
        whole_ticks(axes.yaxis)
    for place in mark_places(layout, 0):
        axes.axhline(place, color=MARK, linewidth=0.8, linestyle=":")
        _stars(axes, [extent[1]], [place])
    axes.set(xlim=extent[:2], ylim=extent[2:])
    return image


def on_map(layout: Layout, values: Floats) -> Floats:
    """(height, width) from (cells,), with NaN in the walls."""
    return layout.arranged(np.where(layout.walls.ravel(), np.nan, values))


def draw_map(axes: Axes, layout: Layout, values: Floats, colours: str, top: float) -> Any:
    """`values` (cells,) of a plane, with grey walls and a star at each bar.

    A grid's first row is at the top, as in a floor plan; a particle game's y runs upward.
    """
    left, right = layout.span(0)
    low, high = layout.span(1)
    image = axes.imshow(
        on_map(layout, values),
        cmap=colormaps[colours].with_extremes(bad="0.6"),
        norm=PowerNorm(1 if layout.is_discrete else 0.5, 0, top),  # particles have sharp peaks
        origin="lower",
        aspect="equal" if layout.is_discrete else "auto",
        extent=(left, right, low, high),
        interpolation="nearest",
    )
    _stars(axes, mark_places(layout, 0), mark_places(layout, 1))
    if layout.is_discrete:
        axes.set(xlim=(left, right), ylim=(high, low), xticks=[], yticks=[])
    else:
        axes.set(xlim=(left, right), ylim=(low, high), box_aspect=1)
        axes.tick_params(labelsize="x-small")
        axes.locator_params(nbins=3)
    return image


def share_bar(image: Any, axes: Any, shares: Floats) -> None:
    """A colour bar for the `shares` that `image` shows, which says so if it clips them."""
    top = image.get_clim()[1]
    clips = shares.max() > top * (1 + 1e-9)
    label = f"share (clipped at {top:.2g})" if clips else "share"
    extend = "max" if clips else "neither"
    image.figure.colorbar(image, ax=axes, label=label, extend=extend, pad=0.03)


def _stars(axes: Axes, x: Any, y: Any) -> None:
    axes.scatter(
        x,
        y,
        marker="*",
        s=90,
        color=MARK,
        edgecolors="black",
        linewidths=0.5,
        zorder=3,
        clip_on=False,
    )
