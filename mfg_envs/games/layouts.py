"""From a built-in game's `size`, `geometry` and `map` to its grid, within the limits."""

import math

import numpy as np
from numpy.typing import ArrayLike

from mfg_envs.grids.floor_plan import FloorPlan
from mfg_envs.grids.grid import LINE_MOVES, PLANE_MOVES, Grid
from mfg_envs.inputs import limits
from mfg_envs.inputs.checks import Floats, InputError, distributions, floats, whole
from mfg_envs.inputs.names import lookup

# Not in the games' signatures, since a map leaves no room for a size.
DEFAULT_SIDES = {"beach-bar-2d": 10, "chasing": 5}


def _require_room(populations: int, horizon: int, states: int, actions: int) -> None:
    horizon = whole(horizon, "horizon", 1, limits.MAX_HORIZON)
    needed = limits.working_bytes(populations, horizon, states, actions)
    limits.require_memory(needed, f"a game of size {states:,} states and horizon {horizon:,}")
    whole(states, "size, in states,", 1, limits.MAX_STATES)


def ring(size: int, horizon: int) -> Grid:
    """A ring of `size` cells."""
    size = whole(size, "size", 2, 2**62)
    _require_room(1, horizon, size, len(LINE_MOVES))
    return Grid(np.zeros((1, size), dtype=bool), LINE_MOVES, wraps=True)


def plane(
    size: int | None,
    default_size: int,
    plan: FloorPlan | None,
    geometry: str,
    horizon: int,
    populations: int = 1,
) -> Grid:
    """The grid of `plan` if there is one, else an open one of side `size`."""
    wraps = lookup(geometry, ("square", "torus"), "geometry") == "torus"
    if plan is not None and size is not None:
        raise InputError("give either size or map: a map has its own size")
    side = whole(default_size if size is None else size, "size", 2, 2**62)
    shape = (side, side) if plan is None else plan.cells.shape
    _require_room(populations, horizon, math.prod(shape), len(PLANE_MOVES))
    walls = np.zeros(shape, dtype=bool) if plan is None else plan.cells == "#"
    return Grid(walls, PLANE_MOVES, wraps)


def start(grid: Grid, initial: ArrayLike, populations: int) -> Floats:
    """(N, X): `initial`, checked against the grid. One row serves every population."""
    name = "the initial distribution"
    rows = floats(initial, name)
    if rows.shape == (grid.walls.size,):
        rows = np.tile(rows, (populations, 1))
    rows = distributions(rows, name, {"population": populations, "state": grid.walls.size})
    if (buried := rows.any(axis=0) & grid.walls.ravel()).any():
        raise InputError(f"{name} has mass in a wall, at state {buried.argmax()}")
    return rows
