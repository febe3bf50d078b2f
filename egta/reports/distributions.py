"""Figures of the mean field.

First come shares, quantiles, histograms and flows. A game whose states are places gets heat maps,
arrows for its moves, and an animation.
"""

import io
from collections.abc import Callable, Sequence
from itertools import product, repeat

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.typing import ColorType
from PIL import Image

from egta.kinds.base import Profile
from egta.kinds.samples import Sample
from egta.reports import drawing
from egta.reports.drawing import Coordinates, Lines, Panels, finished, whole_ticks, wrapped
from egta.result import Result
from mfg_envs.core.layout import Layout, colour_limit, frame_times, last_busy_time
from mfg_envs.validation import Floats

FAN = (0.05, 0.25, 0.5, 0.75, 0.95)
FAN_NOTE = "The bands hold the middle 50% and 90%"
_BINS = 30
_LEAST_FLOW = 0.005
_MARK = "#00d5ff"
_MAX_ARROWS = 24  # along each side of a map
_MAX_ANIMATED = 4  # populations
_IN_DATA_UNITS = {"angles": "xy", "scale_units": "xy", "scale": 1}

Extent = tuple[float, float, float, float]  # left, right, bottom, top


def mean_field(result: Result, coordinates: Coordinates) -> Figure:
    """Where each population is. Places are drawn as maps, unless `coordinates` are chosen.

    Otherwise it shows each state's share if there are few, or else a fan chart and histograms.
    """
    profile = result._run_data.profile.drawn()
    is_map = profile.layout.is_place and not (profile.layout.is_line and profile.is_stationary)
    if is_map and coordinates is None:
        return _crowd_maps(profile)
    samples = profile.samples()[: drawing.MOST_ROWS]
    shown = drawing.chosen_coordinates(samples[0], coordinates)
    if profile.is_stationary:
        return _invariant(samples, shown)
    if samples[0].has_few_states:
        return _state_shares(samples)
    varying = [c for c in shown if np.ptp(samples[0].states[..., c], axis=0).any()]
    if coordinates is None and not samples[0].is_table:  # a trait that never changes needs no row
        shown = varying or shown
    rows = list(product(samples, shown))[: max(drawing.MOST_ROWS, len(shown))]
    figure, panels = drawing.titled_rows([sample.title for sample, _ in rows], 2, width=3.9)
    times = frame_times(max(sample.last_time for sample in samples), count=4)
    lines: Lines = {}
    for (sample, coordinate), (left, right) in zip(rows, panels, strict=True):
        _draw_over_time(left, sample, coordinate)
        for t, colour in zip(times, colormaps["viridis"](np.linspace(0, 0.85, 4)), strict=False):
            lines[f"t = {t}"] = _draw_histogram(right, sample, coordinate, t, colour)
    drawing.align_alike(figure, lambda axes: (axes.get_xlabel(), axes.get_ylabel()))
    caption = (
        f"The players' states. Left: the median over time. {FAN_NOTE} of the players. "
        f"Right: histograms at a few times.{drawing.omitted_note(samples[0], shown)}"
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
            drawing.name_ticks(axes.yaxis, sample.state_labels)
    else:
        for value in few:
            shares = (sample.weights * (sample.states[..., coordinate] == value)).sum(axis=1)
            axes.plot(np.where(sample.weights.any(axis=1), shares, np.nan), label=f"{value:.3g}")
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
            drawing.name_ticks(axes.xaxis, sample.state_labels)
        style = "-" if few is None else "o"
        return axes.plot(points, shares, style, color=colour, drawstyle="steps-mid")[0]
    # Each time has bins of its own, since the population may be far narrower at one of them.
    axes.set_ylabel("density")
    ends = sample.quantiles(coordinate, [0.002, 0.998, 0.01, 0.99])
    low, high = np.nan_to_num(ends[:2, t])  # this population may have finished before another
    least = (np.nanmax(ends[3]) - np.nanmin(ends[2])) / 4 or 1.0
    margin = max(least - (high - low), 0) / 2
    span = low - margin, high + margin
    shares, edges = np.histogram(values, _BINS, span, weights=sample.weights[t])
    return axes.stairs(shares / np.diff(edges), edges, color=colour, linewidth=1.5)


def _invariant(samples: list[Sample], shown: list[int]) -> Figure:
    titles = [sample.title for sample in samples]
    figure, panels = drawing.titled_rows(titles, len(shown), width=3.9, sharey="col")
    for (row, column), axes in np.ndenumerate(panels):
        sample = samples[row]
        if 0 < len(sample.state_labels) <= drawing.MOST_BARS:
            axes.bar(range(len(sample.state_labels)), sample.weights[0])
            drawing.name_bars(axes, sample.state_labels)
            axes.set_ylabel("share")
        else:
            _draw_histogram(axes, sample, shown[column], 0, "C0")
            axes.set_ylim(bottom=0)
    note = drawing.omitted_note(samples[0], shown)
    return finished(figure, f"The invariant distribution of the states.{note}")


def _state_shares(samples: list[Sample]) -> Figure:
    figure, panels = drawing.titled_rows([sample.title for sample in samples], 1, width=5)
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
    samples = profile.samples()[: drawing.MOST_ROWS]
    titles = [sample.title for sample in samples]
    figure, panels = drawing.titled_rows(titles, 1, max(5, profile.flows.shape[1]))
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


def population_row(layout: Layout, populations: int, width: float = 3.4) -> tuple[Figure, Panels]:
    """A titled panel for each population, (populations,)."""
    figure, (panels,) = drawing.new_grid(1, populations, width, 2.6, frame=True)
    for i, axes in enumerate(panels):
        axes.set_title(layout.population_title(i, populations))
    return figure, panels


def _map_grid(profile: Profile, times: Sequence[object], side: float) -> tuple[Figure, Panels]:
    """Labelled panels for maps, (populations, times). Wide maps of one population take two rows."""
    layout = profile.layout
    populations = min(len(profile.policy), drawing.MOST_ROWS)
    aspect = np.clip(layout.walls.shape[1] / len(layout.walls), 1, 4) if layout.is_grid else 1
    folds = 2 if aspect >= 2 and populations == 1 and len(times) % 2 == 0 else 1
    width = side * min(aspect, folds)
    shape = populations * folds, len(times) // folds
    height = width / aspect + 0.2 * (folds - 1)
    figure, panels = drawing.new_grid(*shape, width + 0.15, height, frame=True)
    panels = panels.reshape(populations, -1)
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


def _draw_line_map(axes: Axes, layout: Layout, shares: Floats) -> AxesImage:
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
        axes.set(xticks=[], yticks=[])
    else:
        axes.tick_params(labelsize="x-small")
        axes.locator_params(nbins=4, integer=layout.is_grid)
    if layout.is_grid:
        axes.set_aspect("equal")
        axes.invert_yaxis()
    else:
        axes.set_box_aspect(1)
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
    mark = "bar" if layout.is_discrete else "landmark"
    stars = f" A star marks a {mark}." if layout.marks.size else ""
    return f"{stars} Grey is a wall." if layout.walls.any() else stars


def _crowd_maps(profile: Profile) -> Figure:
    """Where each population is: at all times on a line, and at a few times in a plane."""
    layout = profile.layout
    all_shares = layout.shares(profile.mean_field)[: drawing.MOST_ROWS]
    if layout.is_line:
        figure, panels = population_row(layout, len(all_shares))
        for shares, axes in zip(all_shares, panels, strict=True):
            _share_bar(_draw_line_map(axes, layout, shares), axes, shares)
    else:
        times = frame_times(last_busy_time(all_shares), count=6)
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
    """The mean `moves` (N, T, cells, 2) in the cells of `layout`, over the mean field.

    An env's players may be in few cells at any one time, so there a panel pools several times.
    """
    shares = layout.shares(profile.mean_field)[:, : moves.shape[1]]
    periods = [[t] for t in early_times(moves.shape[1])]
    what = "action"
    if getattr(profile.mean_field, "playing", None) is not None:
        times = np.arange(last_busy_time(shares) + 1)
        periods = [part.tolist() for part in np.array_split(times, min(len(times), 4))]
        what = "move, without the step that ends an episode,"
    titles = [f"{ts[0]} to {ts[-1]}" if len(ts) > 1 else ts[0] for ts in periods]
    figure, panels = _map_grid(profile, titles, side=2.4 if len(periods) > 1 else 3.4)
    known = np.ma.masked_invalid(moves)
    weights = np.broadcast_to(shares[..., None], moves.shape)
    means = [np.ma.average(known[:, ts], 1, weights[:, ts]) for ts in periods]
    moves = np.ma.stack(means, axis=1).filled(np.nan)
    top = float(np.nanmax(np.abs(moves), initial=0)) or 1.0
    stride = -(-max(layout.walls.shape) // _MAX_ARROWS)
    x = layout.centres(0)[::stride]
    y = layout.centres(1)[::stride]
    cell_size = np.ptp([layout.span(0), layout.span(1)], axis=1) / layout.walls.shape[::-1]
    moves = moves * cell_size * (0.9 * stride / top)  # the longest arrow nearly meets the next
    for (i, column), axes in np.ndenumerate(panels):
        visits = shares[i, periods[column]].sum(axis=0)
        _draw_map(axes, layout, visits, "Oranges", 1.6 * visits.max() or 1)
        dx, dy = layout.arranged(moves[i, column].T)[:, ::stride, ::stride]
        axes.quiver(x, y, dx, dy, **_IN_DATA_UNITS, pivot="middle", width=0.009, minlength=0.5)
    caption = f"An arrow is the mean {what} at a place. Orange shows where the players are."
    return finished(figure, f"The policy. {caption}{_key(layout)}")


def _draw_panel(axes: Axes, layout: Layout, shares: Floats) -> Callable[[int], None]:
    """Draw a population's `shares` (times, cells), and return a function that shows a time."""
    tables = layout.arranged(shares)
    if not layout.is_line:
        image = _draw_map(axes, layout, shares[0], "magma", colour_limit(shares))
        _share_bar(image, axes, shares)
        if not layout.is_discrete:
            axes.set(xlabel=wrapped(layout.axis_title(0)), ylabel=wrapped(layout.axis_title(1)))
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
    canvas = FigureCanvasAgg(drawing.make_text_literal(figure))
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    frames = []
    for t in frame_times(last_busy_time(shares), count=41):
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
