"""Pictures of the mean field and the player."""

import numpy as np
from numpy.typing import NDArray

from mfg_envs.envs.task import Frame
from mfg_envs.inputs.checks import Floats

_SHADES = np.array(list(" .:-=+*%"))
_COLOURS = np.array([(31, 119, 180), (44, 160, 44), (255, 127, 14), (148, 103, 189)])
_WALL = (50, 50, 50)
_PLAYER = (214, 39, 40)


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


def _colours(shares: Floats, walls: NDArray[np.bool_]) -> NDArray[np.uint8]:
    """(height, width, 3) from (N, cells). Each population's colour deepens with its density."""
    density = shares / shares.max(axis=1, keepdims=True).clip(1e-300)
    ink = 1 - np.resize(_COLOURS, (len(shares), 3)) / 255
    light = np.prod(1 - density[:, :, None] * ink[:, None, :], axis=0)
    image = (255 * light).astype(np.uint8).reshape(*walls.shape, 3)
    image[walls] = _WALL
    return image


def render(
    mode: str, walls: NDArray[np.bool_], shares: Floats, t: int, state: int, has_clock: bool = True
) -> Frame:
    """Draw time `t` of the mean field (N, T+1, cells), with the player in the cell `state`."""
    y, x = divmod(state, walls.shape[1])
    if mode == "ansi":
        total = shares[:, t].sum(axis=0).reshape(walls.shape)
        cells = _SHADES[np.ceil(total / (total.max() or 1) * (len(_SHADES) - 1)).astype(int)]
        cells[walls] = "#"
        cells[y, x] = "@"
        clock = f"t={t}/{shares.shape[1] - 1}\n" if has_clock else ""
        return clock + "".join(f"|{''.join(row)}|\n" for row in cells)
    width = min(32, max(3, int(np.ceil(400 / walls.shape[1]))))
    height = 48 if len(walls) == 1 else width
    image = _colours(shares[:, t], walls).repeat(height, axis=0).repeat(width, axis=1)
    cell = image[y * height : (y + 1) * height, x * width : (x + 1) * width]
    cell[height // 4 : height - height // 4, width // 4 : width - width // 4] = _PLAYER
    return image
