"""The mean field as pixels or characters, for an env's `render` and for TensorBoard."""

import numpy as np
from numpy.typing import NDArray

from mfg_envs.envs.layout import Layout
from mfg_envs.envs.task import Frame
from mfg_envs.inputs.checks import Floats

_SHADES = np.array(list(" .:-=+*%"))
_COLOURS = np.array([(31, 119, 180), (44, 160, 44), (255, 127, 14), (148, 103, 189)])
_WALL = (50, 50, 50)
_DOT = (214, 39, 40)
_WIDTH = 400  # of an image, in pixels
_BORDER = ((1, 1), (1, 1), (0, 0))


def colour_limit(shares: Floats) -> float:
    """The top of a colour scale for (T+1, cells).

    It is clipped if the population starts out concentrated, so that later times can be seen.
    """
    peak = float(shares.max())
    later_peak = float(shares[max(len(shares) // 5, 1) :].max(initial=0)) or peak
    return peak if peak < 1.5 * later_peak else later_peak


def frame_times(horizon: int, count: int) -> list[int]:
    """At most `count` evenly spaced times, from 0 to `horizon`."""
    return np.unique(np.linspace(0, horizon, count).round().astype(int)).tolist()


def _paint(
    densities: Floats, dots: NDArray[np.bool_], height: int, width: int
) -> NDArray[np.uint8]:
    """An RGB image, in which each population's colour deepens with its density.

    Args:
        densities: (N, rows, columns), from 0 to 1, with NaN in the walls.
        dots: (rows, columns), the cells that get a red dot.
        height, width: a cell's size in pixels.
    """
    ink = 1 - np.resize(_COLOURS, (len(densities), 3)) / 255
    colours = 255 * np.prod(1 - densities[..., None] * ink[:, None, None], axis=0)
    colours[np.isnan(densities[0])] = _WALL
    image = colours.astype(np.uint8).repeat(height, axis=0).repeat(width, axis=1)
    for y, x in np.argwhere(dots):
        cell = image[y * height : (y + 1) * height, x * width : (x + 1) * width]
        cell[height // 4 : height - height // 4, width // 4 : width - width // 4] = _DOT
    return image


def _population_image(layout: Layout, shares: Floats) -> NDArray[np.uint8]:
    """One population's `shares` (T+1, cells): all times of a line, or four times of a plane."""
    times = frame_times(len(shares) - 1, count=_WIDTH if layout.is_line else 4)
    stride = -(-max(layout.walls.shape) // _WIDTH)  # so that a cell is at least a pixel
    densities = (shares[times] / (colour_limit(shares) or 1)).clip(0, 1)
    densities = layout.arranged(densities)[:, ::stride, ::stride]
    is_marked = np.isin(np.arange(layout.walls.size), layout.marks)
    dots = layout.arranged(is_marked.astype(float))[::stride, ::stride] == 1
    if layout.is_line:
        dots = dots.T.repeat(len(times), axis=1)
        height = max(_WIDTH // 2 // len(dots), 1)
        image = _paint(densities.transpose(1, 2, 0), dots, height, _WIDTH // len(times))
        return np.pad(image[::-1], _BORDER)
    side = max(_WIDTH // 4 // max(dots.shape), 1)
    image = np.hstack([np.pad(_paint(d[None], dots, side, side), _BORDER) for d in densities])
    return image if layout.is_discrete else image[::-1]  # a particle game's y runs upward


def mean_field_image(layout: Layout, shares: Floats) -> NDArray[np.uint8]:
    """An RGB image of `shares` (N, T+1, cells), with a row for each of the first four populations.

    Time runs across. On a line, the state runs up. A dot marks a bar or a landmark.
    """
    return np.vstack([_population_image(layout, population) for population in shares[:4]])


def render(
    mode: str, walls: NDArray[np.bool_], shares: Floats, t: int, state: int, has_clock: bool = True
) -> Frame:
    """Draw time `t` of the mean field (N, T+1, cells), with the player in the cell `state`."""
    is_player = np.arange(walls.size).reshape(walls.shape) == state
    if mode == "ansi":
        total = shares[:, t].sum(axis=0).reshape(walls.shape)
        cells = _SHADES[np.ceil(total / (total.max() or 1) * (len(_SHADES) - 1)).astype(int)]
        cells[walls] = "#"
        cells[is_player] = "@"
        clock = f"t={t}/{shares.shape[1] - 1}\n" if has_clock else ""
        return clock + "".join(f"|{''.join(row)}|\n" for row in cells)
    width = min(32, max(3, int(np.ceil(_WIDTH / walls.shape[1]))))
    height = 48 if len(walls) == 1 else width
    densities = shares[:, t] / shares[:, t].max(axis=1, keepdims=True).clip(1e-300)
    densities = np.where(walls, np.nan, densities.reshape(-1, *walls.shape))
    return _paint(densities, is_player, height, width)
