"""Figures of a game whose states are places: heat maps, arrows and an animation."""

import io
from collections.abc import Callable
from itertools import repeat

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from PIL import Image

from egta.kinds.base import Profile
from egta.reports.panels import (
    MOST_ROWS,
    Panels,
    finished,
    make_text_literal,
    new_grid,
    whole_ticks,
    wrapped,
)
from egta.result import Result
from mfg_envs.core.layout import Layout, colour_limit, frame_times
from mfg_envs.validation import Floats

_MARK = "#00d5ff"
_MAX_ARROWS = 24  # along each side of a map
_IN_DATA_UNITS = {"angles": "xy", "scale_units": "xy", "scale": 1}

Extent = tuple[float, float, float, float]  # left, right, bottom, top
_MAX_ANIMATED = 4  # populations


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
    axes.scatter(x, y, 90, _MARK, marker="*", edgecolors="black", lw=0.5, zorder=3, clip_on=False)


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
        axes.axhline(place, color=_MARK, linewidth=0.8, linestyle=":")
        _stars(axes, extent[1], place)
    return image


def _draw_map(axes: Axes, layout: Layout, shares: Floats, colours: str, top: float) -> AxesImage:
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


def _share_bar(image: AxesImage, axes: Axes | Panels, shares: Floats) -> None:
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
            _share_bar(_draw_over_time(axes, layout, shares), axes, shares)
    else:
        times = frame_times(all_shares.shape[1] - 1, count=6)
        figure, panels = _map_grid(profile, times, side=3 if profile.is_stationary else 1.6)
        for shares, row in zip(all_shares, panels, strict=True):
            for t, axes in zip(times, row, strict=True):
                image = _draw_map(axes, layout, shares[t], "magma", colour_limit(shares))
            _share_bar(image, row, shares[times])
    return finished(figure, f"The share of the players at each place.{_key(layout)}")


def early_times(horizon: int) -> list[int]:
    """The times at which to draw a policy of moves, most of which are made early."""
    return sorted({int(fraction * horizon) for fraction in (0, 0.125, 0.3, 0.6)})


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
        _draw_map(axes, layout, shares[i, t], "Oranges", 1.6 * shares[i, t].max())
        dx, dy = layout.arranged(moves[i, t].T)[:, ::stride, ::stride]
        axes.quiver(x, y, dx, dy, **_IN_DATA_UNITS, pivot="middle", width=0.009, minlength=0.5)
    caption = "An arrow is the mean action at a place, and orange shows where the players are."
    return finished(figure, f"The policy. {caption}{_key(layout)}")


def _draw_panel(axes: Axes, layout: Layout, shares: Floats) -> Callable[[int], None]:
    """Draw a population's `shares` (times, cells), and return a function that shows a time."""
    tables = layout.arranged(shares)
    if not layout.is_line:
        image = _draw_map(axes, layout, shares[0], "magma", colour_limit(shares))
        _share_bar(image, axes, shares)
        return lambda t: image.set_data(tables[t])
    (line,) = axes.plot(layout.centres(0), tables[0, 0], drawstyle="steps-mid")
    for place in layout.mark_places(0):
        axes.axvline(place, color=_MARK, linestyle=":")
    axes.set(xlabel=layout.axis_title(0), ylabel="share", ylim=(0, 1.05 * shares.max()))
    return lambda t: line.set_ydata(tables[t, 0])


def animate(result: Result) -> tuple[bytes, int] | None:
    """A GIF and its width, or None unless the game is a place that one picture cannot show.

    The frames are made by blitting: the background is drawn once, and what moves is drawn on it.
    """
    profile = result._run_data.profile.drawn()
    layout = profile.layout
    if not layout.is_place or (layout.is_line and layout.is_discrete) or profile.is_stationary:
        return None
    shares = layout.shares(profile.mean_field)[:_MAX_ANIMATED]
    figure, panels = population_row(layout, len(shares), width=3.1)
    figure.set_dpi(100)
    updates = list(map(_draw_panel, panels, repeat(layout), shares))
    clock = figure.suptitle("t = 0")
    moving = [clock]
    for axes in panels:
        moving += [*axes.images, *axes.collections, *axes.lines]
    for artist in moving:
        artist.set_animated(True)
    canvas = FigureCanvasAgg(make_text_literal(figure))
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    frames = []
    for t in frame_times(shares.shape[1] - 1, count=41):
        canvas.restore_region(background)
        clock.set_text(f"t = {t}")
        for update in updates:
            update(t)
        for artist in moving:
            figure.draw_artist(artist)
        frames.append(Image.fromarray(np.array(canvas.buffer_rgba())[:, :, :3]))
    return _gif(frames), frames[0].width


def _gif(frames: list[Image.Image]) -> bytes:
    """A loop of at most four seconds, and a pause on its last frame."""
    palette = frames[len(frames) // 2].quantize(255, Image.Quantize.MAXCOVERAGE)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    milliseconds = [min(4000 // len(frames), 400)] * len(rest) + [1200]
    gif = io.BytesIO()
    first.save(gif, "GIF", save_all=True, append_images=rest, duration=milliseconds, loop=0)
    return gif.getvalue()
