"""A separable game whose players walk on a grid."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfg_envs.grids.grid import Grid
from mfg_envs.inputs.checks import Floats, InputError, brief, distributions, floats, number, whole
from mfg_envs.inputs.limits import MAX_POPULATIONS
from mfg_envs.tabular.chains import Matrix
from mfg_envs.tabular.separable import SeparableGame


class GridGame(SeparableGame):
    """A separable game whose players walk on a grid. Subclass it, and write `state_reward`.

    Each step makes the chosen move, which a random move may then follow.

    Args:
        grid: A grid from `Grid.ring`, `Grid.square` or `Grid.from_map`. Its moves are the actions.
        initial: The initial distribution, (X,) for all populations or (N, X). By default it is
            uniform over the map's start cells, or else over all cells.
        n_populations: The number of populations N. By default it is the number of rows of
            `reward_matrix` or `initial`.
        noise: The probability that a random move follows the chosen one.
        move_cost: The cost of every action except staying.
        **others: `horizon`, and any other argument of `SeparableGame` or `Game`.
    """

    def __init__(
        self,
        grid: Grid,
        *,
        initial: ArrayLike | None = None,
        n_populations: int | None = None,
        noise: float = 0.0,
        move_cost: float = 0.0,
        **others: Any,
    ) -> None:
        if not isinstance(grid, Grid):
            raise InputError(f"grid must be an mfg_envs.Grid, not {brief(grid)}")
        if n_populations is None:
            tables = (
                floats(given, "initial or reward_matrix")
                for given in (others.get("reward_matrix"), initial)
            )
            n_populations = next((len(table) for table in tables if table.ndim == 2), 1)
        n_populations = whole(n_populations, "the number of populations", 1, MAX_POPULATIONS)
        start = _start(
            grid, grid.starts(n_populations) if initial is None else initial, n_populations
        )
        names = ("left", "stay", "right") if grid.is_line else ("stay", "+x", "+y", "-y", "-x")
        others.setdefault("action_names", names)
        super().__init__(initial=start, n_actions=len(grid.moves), grid=grid, **others)
        self.grid = grid
        self.noise = number(noise, "noise", 0, 1)
        self.move_cost = number(move_cost, "move_cost")

    def action_reward(self) -> Floats:
        return -number(self.move_cost, "move_cost") * (np.arange(self.n_actions) != self.grid.stay)

    def transition(self, t: int, crowd: Floats, population: int) -> Matrix:
        return self.grid.transition(self.noise)


def _start(grid: Grid, initial: ArrayLike, populations: int) -> Floats:
    """Check `initial` against the grid, and return it as (N, X). A single row is repeated."""
    name = "the initial distribution"
    rows = floats(initial, name)
    if rows.shape == (grid.walls.size,):
        rows = np.tile(rows, (populations, 1))
    rows = distributions(rows, name, {"population": populations, "state": grid.walls.size})
    in_wall = rows.any(axis=0) & grid.walls.ravel()
    if in_wall.any():
        raise InputError(f"{name} has mass in a wall, at state {in_wall.argmax()}")
    return rows
