"""The mean field as a labelled picture for TensorBoard.

It is drawn at every iteration, so it uses Pillow, which is much quicker than Matplotlib.
"""

import io
from typing import Any

import numpy as np
from matplotlib import colormaps
from PIL import Image, ImageDraw, ImageFont

from mfg_envs.envs.layout import Layout
from mfg_envs.envs.rendering import colour_limit, frame_times
from mfg_envs.inputs.checks import Floats

# Sizes in pixels.
_LEFT = 46  # the margin
_LINE = 18  # a line of text
_GAP = 6  # between frames
_WIDTH = 264
_HEIGHT = 150

_MAGMA = colormaps["magma"](np.arange(256), bytes=True)[:, :3]
_WALL = (153, 153, 153)
_MARK = (0, 213, 255)
_FONT = ImageFont.load_default(12)


class _Panel:
    """One population's picture, between its title and a line for labels."""

    def __init__(self, title: str, shares: Floats, height: int) -> None:
        self._height = height
        self._top = colour_limit(shares)
        self.image = Image.new("RGB", (_LEFT + _WIDTH + _GAP, height + 2 * _LINE + _GAP), "white")
        self.draw = ImageDraw.Draw(self.image)
        clipped = " (clipped)" if shares.max() > self._top else ""
        scale = f"black 0 to yellow {self._top:.2g}{clipped}"
        self.write(2, 0, f"{' '.join(title.split())[:24]}: {scale}", "la")

    def write(self, x: float, y: float, text: str, anchor: str) -> None:
        self.draw.text((x, y), text, "black", _FONT, anchor)

    def paste(self, shares: Floats, x: int, width: int, walls: np.ndarray | None = None) -> None:
        """Draw the table `shares` as a heat map."""
        pixels = _MAGMA[(255 * np.minimum(shares / self._top, 1)).astype(int)]
        if walls is not None:
            pixels[walls] = _WALL
        heat_map = Image.fromarray(pixels).resize((width, self._height), Image.Resampling.NEAREST)
        self.image.paste(heat_map, (x, _LINE))


def _line_panel(layout: Layout, shares: Floats, title: str) -> Image.Image:
    """As in the report, time runs across and the state runs up."""
    panel = _Panel(title, shares, _HEIGHT)
    panel.paste(layout.arranged(shares)[:, 0].T[::-1], _LEFT, _WIDTH)
    low, high = np.add(layout.span(0), [0.5, -0.5] if layout.is_discrete else 0)
    size = layout.walls.size
    panel.write(_LEFT - 3, _LINE, f"{high:.4g}", "ra")
    panel.write(_LEFT - 3, _LINE + _HEIGHT, f"{low:.4g}", "rs")
    panel.write(_LEFT - 3, _LINE + _HEIGHT / 4, layout.axis_title(0).split(" ")[0][:7], "rm")
    for y in _LINE + _HEIGHT * (1 - (layout.marked()[1] + 0.5) / size):
        panel.write(_LEFT - 10, y, "bar", "rm")
        panel.draw.line([(_LEFT - 8, y), (_LEFT + 4, y)], _MARK, 2)
    clock = (0, "0", "la"), (0.5, "time", "ma"), (1, len(shares) - 1, "ra")
    for place, text, anchor in clock if len(shares) > 1 else ():
        panel.write(_LEFT + place * _WIDTH, _LINE + _HEIGHT + 2, str(text), anchor)
    return panel.image


def _plane_panel(layout: Layout, shares: Floats, title: str) -> Image.Image:
    """The map at a few times, side by side."""
    times = frame_times(len(shares) - 1, count=4)
    width = (_LEFT + _WIDTH) // max(len(times), 2) - _GAP
    height = int(np.clip(width * layout.walls.shape[0] / layout.walls.shape[1], 1, _HEIGHT))
    panel = _Panel(title, shares, height)
    maps = layout.arranged(shares[times])
    down, across = (layout.marked() + 0.5) / np.reshape(layout.walls.shape, (2, 1))
    if not layout.is_discrete:  # y runs upward
        maps = maps[:, ::-1]
        down = 1 - down
    for k, t in enumerate(times):
        left = _GAP + k * (width + _GAP)
        panel.paste(maps[k], left, width, layout.arranged(layout.walls.ravel()))
        for x, y in zip(left + width * across, _LINE + height * down, strict=True):
            panel.draw.ellipse([x - 3, y - 3, x + 3, y + 3], _MARK, "black")
        panel.write(left + width / 2, _LINE + height + 2, f"t = {t}" * (len(times) > 1), "ma")
    return panel.image


def crowd_png(layout: Layout, mean_field: Any) -> tuple[bytes, int, int]:
    """A PNG of the first four populations, its width and its height."""
    count = len(mean_field.states)
    titles = [layout.population_title(i, count) or "share" for i in range(count)]
    layout = layout if layout.is_place else layout.first_coordinate()
    shares = layout.shares(mean_field)
    draw = _line_panel if layout.is_line else _plane_panel
    panels = [np.asarray(draw(layout, own, titles[i])) for i, own in enumerate(shares[:4])]
    image = Image.fromarray(np.vstack(panels))
    png = io.BytesIO()
    image.save(png, "PNG")
    return png.getvalue(), *image.size
