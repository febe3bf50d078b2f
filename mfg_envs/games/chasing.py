"""Hens, snakes and foxes, after Perolat et al. (2021): each chases one and flees another."""

from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from mfg_envs.games import layouts
from mfg_envs.tabular.grid import Grid, MapSource, read_floor_plan
from mfg_envs.tabular.separable import GridGame, checked_reward_matrix
from mfg_envs.validation import Floats

ANIMALS = ("hens", "snakes", "foxes")
CYCLE = ((0, -1, 1), (1, 0, -1), (-1, 1, 0))


class Chasing(layouts.BuiltInGame):
    """The chasing game. It has no `state_reward`, since its rewards come from the mean field."""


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
    """Several populations on one grid. The actions are stay, +x, +y, -y and -x.

    Args:
        size: The side of the grid. The default is 5.
        horizon: The number of steps T.
        reward_matrix: The matrix R, (N, N). `R[i, j]` is what population i earns per unit of
            population j in its cell.
        noise: The probability that a random move follows the chosen one.
        crowd_aversion: The weight of `-log mu_i(x)`.
        move_cost: The cost of every action except staying.
        initial: The initial distributions (N, X). By default each population starts in a corner, or
            in the map's start cells.
        geometry: Either "square" or "torus".
        map: A floor plan, given as "four-rooms", a path, or the text of a map.
        discount: The discount factor.
    """
    matrix = checked_reward_matrix(reward_matrix)
    populations = len(matrix)
    plan = None if map is None else read_floor_plan(map)
    grid = layouts.plane("chasing", size, plan, geometry, horizon, populations)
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
        outcomes=_meetings if 1 < populations <= len(ANIMALS) + 1 else None,
    )


def named_pairs(populations: int) -> list[tuple[int, int, object, object]]:
    """Each pair of populations, as their two indices and then their two names."""
    names = ANIMALS if populations == len(ANIMALS) else range(populations)
    return [(i, j, names[i], names[j]) for i, j in combinations(range(populations), 2)]


def _meetings(t: int, crowd: Floats) -> dict[str, float]:
    """For each pair of populations, the probability that a player of each is in the same cell."""
    shares = crowd.sum(axis=-1)
    pairs = named_pairs(len(shares))
    return {f"chance that {one} meet {other}": shares[i] @ shares[j] for i, j, one, other in pairs}


def _corners(grid: Grid, populations: int) -> Floats:
    """Start the populations at (0, 0), (size-1, 0), (0, size-1) and the last corner, in turn."""
    states = grid.walls.size
    corners = np.resize([0, grid.width - 1, states - grid.width, states - 1], populations)
    initial = np.zeros((populations, states))
    initial[np.arange(populations), corners] = 1
    return initial
