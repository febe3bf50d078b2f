"""Pictures of the crowd and the player."""

import math

import numpy as np
from numpy.typing import NDArray

from mfg_envs.envs.task import Frame
from mfg_envs.inputs.checks import Floats

_SHADES = np.array(list(" .:-=+*%"))
_COLOURS = np.array([(31, 119, 180), (44, 160, 44), (255, 127, 14), (148, 103, 189)])
_WALL, _PLAYER = (50, 50, 50), (214, 39, 40)


def colour_crowd(crowd: Floats, walls: NDArray[np.bool_]) -> NDArray[np.uint8]:
    """(height, width, 3) from a crowd (N, X): a colour a population, deeper where it is denser."""
    density = crowd / crowd.max(axis=1, keepdims=True).clip(1e-300)
    ink = 1 - np.resize(_COLOURS, (len(crowd), 3)) / 255
    light = np.prod(1 - density[:, :, None] * ink[:, None, :], axis=0)
    image: NDArray[np.uint8] = (255 * light).astype(np.uint8).reshape(*walls.shape, 3)
    image[walls] = _WALL
    return image


def render(mode: str, walls: NDArray[np.bool_], shares: Floats, t: int, state: int) -> Frame:
    """Draw time `t` of the crowd (N, T+1, cells), with the player in the cell `state`."""
    crowd = shares[:, t]
    y, x = divmod(state, walls.shape[1])
    if mode == "ansi":
        total = crowd.sum(axis=0).reshape(walls.shape)
        cells = _SHADES[np.ceil(total / (total.max() or 1) * (len(_SHADES) - 1)).astype(int)]
        cells[walls], cells[y, x] = "#", "@"
        return f"t={t}/{shares.shape[1] - 1}\n" + "".join(f"|{''.join(row)}|\n" for row in cells)
    side = min(32, max(3, math.ceil(400 / walls.shape[1])))
    tall = 48 if len(walls) == 1 else side
    image = colour_crowd(crowd, walls).repeat(tall, axis=0).repeat(side, axis=1)
    cell = image[y * tall : (y + 1) * tall, x * side : (x + 1) * side]
    cell[tall // 4 : tall - tall // 4, side // 4 : side - side // 4] = _PLAYER
    return image
