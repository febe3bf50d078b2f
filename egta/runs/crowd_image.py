"""The mean field as a labelled picture for TensorBoard.

It is drawn at every iteration, so it uses Pillow, which is much quicker than Matplotlib.
"""

import io
from functools import partial

import numpy as np
from matplotlib import colormaps
from PIL import Image, ImageDraw, ImageFont
from PIL.Image import Resampling

from egta.profiles.base import Profile
from mfg_envs.envs.layout import Layout
from mfg_envs.envs.rendering import colour_limit, frame_times
from mfg_envs.inputs.checks import Floats

# Sizes in pixels.
_LEFT = 46  # the margin
_LINE = 18  # a line of text
_GAP = 6  # between frames
_WIDTH = 264
_HEIGHT = 150

_MAGMA = colormaps["magma"].with_extremes(bad="0.6")  # a wall is grey
_MARK = (0, 213, 255)
_FONT = ImageFont.load_default(12)


class _Panel:
    """One population's picture, between its title and a line for labels."""

    def __init__(self, title: str, shares: Floats, height: int) -> None:
        self._height = height
        self._top = colour_limit(shares)
        self.image = Image.new("RGB", (_LEFT + _WIDTH + _GAP, height + 2 * _LINE + _GAP), "white")
        self.draw = ImageDraw.Draw(self.image)
        self.write = partial(self.draw.text, fill="black", font=_FONT)
        clipped = " (clipped)" if shares.max() > self._top else ""
        scale = f"black 0 to yellow {self._top:.2g}{clipped}"
        self.write((2, 0), f"{' '.join(title.split())[:24]}: {scale}")

    def paste(self, shares: Floats, x: int, width: int) -> None:
        """Draw the table `shares` as a heat map."""
        heat_map = Image.fromarray(_MAGMA(shares / self._top, bytes=True))
        self.image.paste(heat_map.resize((width, self._height), Resampling.NEAREST), (x, _LINE))


def _line_panel(layout: Layout, shares: Floats, title: str, has_time: bool) -> Image.Image:
    """As in the report, time runs across and the state runs up."""
    panel = _Panel(title, shares, _HEIGHT)
    panel.paste(layout.arranged(shares)[:, 0].T[::-1], _LEFT, _WIDTH)
    low, high = np.add(layout.span(0), [0.5, -0.5] if layout.is_discrete else 0)
    bottom = _LINE + _HEIGHT
    name = layout.axis_title(0).split(" ")[0][:7]
    panel.write((_LEFT - 3, _LINE), f"{high:.4g}", anchor="ra")
    panel.write((_LEFT - 3, bottom), f"{low:.4g}", anchor="rs")
    panel.write((_LEFT - 3, _LINE + _HEIGHT / 4), name, anchor="rm")
    for y in np.interp(layout.mark_places(0), layout.span(0), [bottom, _LINE]):
        panel.write((_LEFT - 10, y), "bar", anchor="rm")
        panel.draw.line([(_LEFT - 8, y), (_LEFT + 4, y)], _MARK, 2)
    clock = (0, "0", "la"), (0.5, "time", "ma"), (1, len(shares) - 1, "ra")
    for place, text, anchor in clock if has_time else ():
        panel.write((_LEFT + place * _WIDTH, bottom + 2), str(text), anchor=anchor)
    return panel.image


def _plane_panel(layout: Layout, shares: Floats, title: str, has_time: bool) -> Image.Image:
    """The map at a few times, side by side."""
    times = frame_times(len(shares) - 1, count=4)
    width = (_LEFT + _WIDTH) // max(len(times), 2) - _GAP
    height = int(np.clip(width * layout.walls.shape[0] / layout.walls.shape[1], 1, _HEIGHT))
    panel = _Panel(title, shares, height)
    rows = slice(None, None, 1 if layout.is_discrete else -1)  # a particle game's y runs upward
    across = np.interp(layout.mark_places(0), layout.span(0), [0, width])
    down = np.interp(layout.mark_places(1), layout.span(1), [0, height][rows])
    for k, t in enumerate(times):
        left = _GAP + k * (width + _GAP)
        panel.paste(layout.arranged(shares[t])[rows], left, width)
        for x, y in zip(left + across, _LINE + down, strict=True):
            panel.draw.ellipse([x - 3, y - 3, x + 3, y + 3], _MARK, "black")
        panel.write((left + width / 2, _LINE + height + 2), f"t = {t}" * has_time, anchor="ma")
    return panel.image


def crowd_png(profile: Profile) -> tuple[bytes, int, int]:
    """A PNG of the first four populations, its width and its height."""
    layout = profile.layout if profile.layout.is_place else profile.layout.first_coordinate()
    draw = _line_panel if layout.is_line else _plane_panel
    panels = []
    for i, shares in enumerate(layout.shares(profile.mean_field)[:4]):
        title = profile.layout.population_title(i, len(profile.policy)) or "share"
        panels.append(np.asarray(draw(layout, shares, title, not profile.is_stationary)))
    image = Image.fromarray(np.vstack(panels))
    png = io.BytesIO()
    image.save(png, "PNG")
    return png.getvalue(), *image.size
