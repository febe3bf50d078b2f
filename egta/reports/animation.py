"""The crowd of a 2-D or a particle game, moving."""

import io
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from egta.reports.maps import MARK, centres, draw_map, label_states, mark_places, on_map
from egta.reports.solution import name_of, share_bar
from egta.reports.text import quiet_glyphs, settle_text
from egta.result import Result
from mfg_envs.envs.layout import Layout
from mfg_envs.inputs.checks import Floats

_MOST_FRAMES, _MOST_PANELS = 41, 4
_LOOP_MILLISECONDS, _PAUSE_MILLISECONDS = 4000, 1200


def _panel(
    figure: Figure, axes: Any, layout: Layout, own: Floats
) -> tuple[list[Any], Callable[[int], None]]:
    """The artists that each frame draws, and a function that sets them to a time."""
    if len(layout.walls) > 1:
        image = draw_map(axes, layout, own[0], "magma", layout.brightest(own))
        share_bar(figure, image, axes, own)
        return [image, *axes.collections], lambda t: image.set_data(on_map(layout, own[t]))
    heights = layout.arranged(own)[:, 0]
    (line,) = axes.plot(centres(layout, 0), heights[0], drawstyle="steps-mid")
    for place in mark_places(layout, 0):
        axes.axvline(place, color=MARK, linestyle=":")
    axes.set(xlabel="state", ylabel="share", ylim=(0, 1.05 * own.max()))
    label_states(axes.xaxis, layout, 0)
    return [line], lambda t: line.set_ydata(heights[t])


def animate(result: Result) -> tuple[bytes, int] | None:
    """A GIF and its width; or None for a tabular line, whose crowd one picture shows whole."""
    layout = result._origin.layout
    if len(layout.walls) == 1 and not layout.bounds.size:
        return None
    shares = layout.shares(result.mean_field)[:_MOST_PANELS]
    figure = Figure(figsize=(max(3.3 * len(shares), 4.6), 3.4), dpi=100, layout="constrained")
    canvas, clock = FigureCanvasAgg(figure), figure.suptitle("t = 0")
    moving, setters = [clock], [partial(_show_time, clock)]
    for i, axes in enumerate(figure.subplots(1, len(shares), squeeze=False)[0]):
        artists, setter = _panel(figure, axes, layout, shares[i])
        axes.set_title(name_of(layout, i, len(shares)))
        moving, setters = moving + artists, [*setters, setter]  # type: ignore[list-item]
    settle_text(figure)
    with quiet_glyphs():
        figure.draw_without_rendering()
        figure.set_layout_engine("none")
        for artist in moving:
            artist.set_visible(False)
        canvas.draw()
    still, frames = canvas.copy_from_bbox(figure.bbox), []
    for t in np.unique(np.linspace(0, shares.shape[1] - 1, _MOST_FRAMES).round().astype(int)):
        canvas.restore_region(still)
        for setter in setters:
            setter(t)
        for artist in moving:
            artist.set_visible(True)
            figure.draw_artist(artist)
        frames.append(Image.fromarray(np.array(canvas.buffer_rgba())[:, :, :3]))
    palette, gif = frames[len(frames) // 2].quantize(255, Image.Quantize.MAXCOVERAGE), io.BytesIO()
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    durations = [min(_LOOP_MILLISECONDS // len(frames), 400)] * len(rest) + [_PAUSE_MILLISECONDS]
    first.save(gif, "GIF", save_all=True, append_images=rest, duration=durations, loop=0)
    return gif.getvalue(), first.width


def _show_time(clock: Any, t: int) -> None:
    clock.set_text(f"t = {t}")
