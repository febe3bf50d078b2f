"""An animation of the mean field of a game whose states are places."""

import io
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from egta.reports.maps import MARK, centres, draw_map, mark_places, on_map, share_bar
from egta.reports.text import make_text_literal, quiet_glyphs
from egta.result import Result
from mfg_envs.envs.layout import Layout
from mfg_envs.envs.rendering import colour_limit, frame_times
from mfg_envs.inputs.checks import Floats

_MAX_PANELS = 4


def _panel(axes: Any, layout: Layout, shares: Floats) -> tuple[list[Any], Callable[[int], None]]:
    """The artists that each frame draws, and a function that updates them to a time."""
    if not layout.is_line:
        image = draw_map(axes, layout, shares[0], "magma", colour_limit(shares))
        share_bar(image, axes, shares)
        return [image, *axes.collections], lambda t: image.set_data(on_map(layout, shares[t]))
    heights = layout.arranged(shares)[:, 0]
    (line,) = axes.plot(centres(layout, 0), heights[0], drawstyle="steps-mid")
    for place in mark_places(layout, 0):
        axes.axvline(place, color=MARK, linestyle=":")
    axes.set(xlabel=layout.axis_title(0), ylabel="share", ylim=(0, 1.05 * shares.max()))
    return [line], lambda t: line.set_ydata(heights[t])


def animate(result: Result) -> tuple[bytes, int] | None:
    """A GIF and its width, or None unless the game is a place that one picture cannot show.

    The frames are made by blitting: the background is drawn once, and what moves is drawn on it.
    """
    profile = result._run_data.profile.drawn()
    layout = profile.layout
    is_still = profile.mean_field.states.shape[1] == 1
    if not layout.is_place or (layout.is_line and layout.is_discrete) or is_still:
        return None
    shares = layout.shares(profile.mean_field)[:_MAX_PANELS]
    figure = Figure(figsize=(max(3.3 * len(shares), 4.6), 3.4), dpi=100, layout="constrained")
    canvas = FigureCanvasAgg(figure)
    clock = figure.suptitle("t = 0")
    moving = [clock]
    updates = []
    for i, axes in enumerate(figure.subplots(1, len(shares), squeeze=False)[0]):
        artists, update = _panel(axes, layout, shares[i])
        axes.set_title(layout.population_title(i, len(shares)))
        moving += artists
        updates.append(update)
    make_text_literal(figure)
    with quiet_glyphs():
        figure.draw_without_rendering()
        figure.set_layout_engine("none")
        for artist in moving:
            artist.set_animated(True)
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
