"""An animation of the mean field of a game whose states are places."""

import io
from collections.abc import Callable
from itertools import repeat

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from egta.reports.maps import MARK, draw_map, population_row, share_bar
from egta.reports.text import make_text_literal, quiet_glyphs
from egta.result import Result
from mfg_envs.envs.layout import Layout
from mfg_envs.envs.rendering import colour_limit, frame_times
from mfg_envs.inputs.checks import Floats

_MAX_PANELS = 4


def _draw_panel(axes: Axes, layout: Layout, shares: Floats) -> Callable[[int], None]:
    """Draw a population's `shares` (times, cells), and return a function that shows a time."""
    tables = layout.arranged(shares)
    if not layout.is_line:
        image = draw_map(axes, layout, shares[0], "magma", colour_limit(shares))
        share_bar(image, axes, shares)
        return lambda t: image.set_data(tables[t])
    (line,) = axes.plot(layout.centres(0), tables[0, 0], drawstyle="steps-mid")
    for place in layout.mark_places(0):
        axes.axvline(place, color=MARK, linestyle=":")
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
    shares = layout.shares(profile.mean_field)[:_MAX_PANELS]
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
    with quiet_glyphs():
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
