"""The crowd as a labelled picture for TensorBoard. It is drawn each iteration, so by Pillow."""

import io
from functools import cache

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from mfg_envs.envs.layout import Layout
from mfg_envs.inputs.checks import Floats

_FRAMES, _MOST_POPULATIONS = 4, 4
_LEFT, _LINE, _GAP = 46, 18, 6  # pixels: the margin, a line of text, and between frames
_WIDTH, _HEIGHT = 264, 150
_WALL, _MARK = (153, 153, 153), (0, 213, 255)


@cache
def _style() -> tuple[np.ndarray, ImageFont.FreeTypeFont | ImageFont.ImageFont]:
    from matplotlib import colormaps

    return colormaps["magma"](np.arange(256), bytes=True)[:, :3], ImageFont.load_default(12)


def _pixels(shares: Floats, top: float) -> np.ndarray:
    return _style()[0][(255 * np.minimum(shares / top, 1)).astype(int)]


def _state_label(layout: Layout, column: int) -> str:
    width = layout.walls.shape[1]
    cell = (layout.origin()[1] + column) % width
    if not layout.bounds.size:
        return str(cell)
    low, high = layout.bounds[0]
    digits = 2 + int(np.log10(max(abs(low), abs(high), high - low) / (high - low)))
    return f"{low + (cell + 0.5) / width * (high - low):.{digits}g}"


def _panel(layout: Layout, own: Floats, name: str) -> Image.Image:
    """As in the report: on a line, time runs across and the state up; in a plane, a few frames."""
    top, last, (rows, columns) = layout.brightest(own), len(own) - 1, layout.marked()
    times = np.unique(np.linspace(0, last, _FRAMES).round().astype(int))
    is_line, side = len(layout.walls) == 1, (_LEFT + _WIDTH) // len(times) - _GAP
    height = (
        _HEIGHT
        if is_line
        else int(np.clip(side * layout.walls.shape[0] / layout.walls.shape[1], 1, _HEIGHT))
    )
    image = Image.new("RGB", (_LEFT + _WIDTH + _GAP, height + 2 * _LINE + _GAP), "white")
    draw = ImageDraw.Draw(image)

    def write(x: float, y: float, text: str, anchor: str = "la") -> None:
        draw.text((x, y), text, "black", _style()[1], anchor)

    def paste(pixels: np.ndarray, x: int, width: int) -> None:
        image.paste(
            Image.fromarray(pixels).resize((width, height), Image.Resampling.NEAREST), (x, _LINE)
        )

    clipped = " (clipped)" if own.max() > top else ""
    write(2, 0, f"{' '.join(name.split())[:24]}: black 0 to yellow {top:.2g}{clipped}")
    if is_line:
        paste(_pixels(layout.arranged(own)[:, 0].T[::-1], top), _LEFT, _WIDTH)
        write(_LEFT - 3, _LINE, _state_label(layout, layout.walls.size - 1), "ra")
        write(_LEFT - 3, _LINE + height, _state_label(layout, 0), "rs")
        write(_LEFT - 3, _LINE + height / 4, "state", "rm")
        for y in _LINE + height * (1 - (columns + 0.5) / layout.walls.size):
            write(_LEFT - 10, y, "bar", "rm")
            draw.line([(_LEFT - 8, y), (_LEFT + 4, y)], _MARK, 2)
        for share, text, anchor in ((0, "0", "la"), (0.5, "time", "ma"), (1, str(last), "ra")):
            write(_LEFT + share * _WIDTH, _LINE + height + 2, text, anchor)
        return image
    for k, t in enumerate(times):
        pixels = _pixels(layout.arranged(own[t]), top)
        pixels[layout.arranged(layout.walls.ravel())] = _WALL
        x, flip = _GAP + k * (side + _GAP), bool(layout.bounds.size)
        paste(pixels[::-1] if flip else pixels, x, side)
        for across, down in zip(
            (columns + 0.5) / pixels.shape[1], (rows + 0.5) / len(pixels), strict=True
        ):
            at = x + side * across, _LINE + height * (1 - down if flip else down)
            draw.ellipse([at[0] - 3, at[1] - 3, at[0] + 3, at[1] + 3], _MARK, "black")
        write(x + side / 2, _LINE + height + 2, f"t = {t}", "ma")
    return image


def crowd_png(layout: Layout, shares: Floats) -> tuple[bytes, int, int]:
    """A panel for each population of `shares` (N, T+1, cells); and the width and height."""
    is_plain = len(shares) == 1 and not layout.population_names
    panels = [
        _panel(layout, own, "share" if is_plain else layout.population(i))
        for i, own in enumerate(shares[:_MOST_POPULATIONS])
    ]
    image, png = Image.fromarray(np.vstack([np.asarray(panel) for panel in panels])), io.BytesIO()
    image.save(png, "PNG")
    return png.getvalue(), *image.size
