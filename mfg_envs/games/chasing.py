"""Hens, snakes and foxes, after Perolat et al. (2021): each chases one and flees another."""

import numpy as np
from numpy.typing import ArrayLike

from mfg_envs.games import layouts
from mfg_envs.grids.floor_plan import MapSource, read_floor_plan
from mfg_envs.grids.grid import Grid
from mfg_envs.inputs.checks import Floats, InputError, floats
from mfg_envs.tabular.grid_game import GridGame

ANIMALS = ("hens", "snakes", "foxes")
CYCLE = ((0, -1, 1), (1, 0, -1), (-1, 1, 0))


class Chasing(layouts.BuiltInGame):
    """All its rewards come from the crowd."""


def chasing(
    *,
    size: int | None = None,
    horizon: int = 10,
    reward_matrix: ArrayLike = CYCLE,
    noise: float = 0.8,
    crowd_aversion: float = 1.0,
    move_cost: float = 0.0,
    initial: ArrayLike | None = None,
    geometry: str = "square",
    map: MapSource | None = None,
    discount: float = 1.0,
) -> GridGame:
    """Several populations on one grid. Actions: stay, +x, +y, -y, -x.

    Args:
        size: the side of the grid; 5 by default.
        horizon: the number of steps T.
        reward_matrix: R, (N, N): what population i earns per unit of population j in its cell.
        noise: the chance that a random move follows the chosen one.
        crowd_aversion: the weight of `-log mu_i(x)`.
        move_cost: the price of any action but stay.
        initial: the initial distributions (N, X); a corner each, or the map's starts, by default.
        geometry: "square" or "torus".
        map: a floor plan: "four-rooms", a path, or the text of a map.
        discount: the weight of each step relative to the one before.
    """
    matrix = checked_matrix(reward_matrix)
    populations = len(matrix)
    plan = None if map is None else read_floor_plan(map)
    grid = layouts.plane(
        size, layouts.DEFAULT_SIDES["chasing"], plan, geometry, horizon, populations
    )
    return Chasing(
        grid,
        horizon=horizon,
        initial=_corners(grid, populations) if initial is None and plan is None else initial,
        noise=noise,
        move_cost=move_cost,
        crowd_aversion=crowd_aversion,
        reward_matrix=matrix,
        discount=discount,
        population_names=ANIMALS if populations == len(ANIMALS) else None,
    )


def checked_matrix(reward_matrix: ArrayLike) -> Floats:
    """A copy, (N, N)."""
    matrix = floats(reward_matrix, "reward_matrix").copy()
    if matrix.ndim != 2 or not 0 < len(matrix) == matrix.shape[1] or not np.isfinite(matrix).all():
        raise InputError(f"reward_matrix must be square and finite; it has shape {matrix.shape}")
    return matrix


def _corners(grid: Grid, populations: int) -> Floats:
    """(0, 0), (size-1, 0), (0, size-1), (size-1, size-1), and round again."""
    states = grid.walls.size
    corners = np.resize([0, grid.width - 1, states - grid.width, states - 1], populations)
    initial = np.zeros((populations, states))
    initial[np.arange(populations), corners] = 1
    return initial
