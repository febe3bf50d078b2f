"""A separable game whose players walk on a grid."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfg_envs.grids.grid import Grid
from mfg_envs.inputs.checks import Floats, InputError, brief, distributions, floats, number, whole
from mfg_envs.inputs.limits import MAX_POPULATIONS
from mfg_envs.tabular.separable import SeparableGame


class GridGame(SeparableGame):
    """Each step is the chosen move, then a noise move. Subclass it, and write `state_reward`.

    Args:
        grid: from `Grid.ring`, `Grid.square` or `Grid.from_map`. Its moves are the actions.
        initial: (X,) for all, or (N, X). By default the map's start cells, or else all cells.
        n_populations: N; by default as many as `initial` or `reward_matrix` has rows.
        noise: the chance that a random move follows the chosen one.
        move_cost: the price of any action but stay.
        others: `horizon`, and any other argument of `SeparableGame` or `Game`.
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
            rows = (
                floats(t, "initial or reward_matrix")
                for t in (others.get("reward_matrix"), initial)
            )
            n_populations = next((len(table) for table in rows if table.ndim == 2), 1)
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

    def transition(self, t: int, crowd: Floats, population: int) -> Any:
        return self.grid.transition(self.noise)


def _start(grid: Grid, initial: ArrayLike, populations: int) -> Floats:
    """(N, X): `initial`, checked against the grid. One row serves every population."""
    name = "the initial distribution"
    rows = floats(initial, name)
    if rows.shape == (grid.walls.size,):
        rows = np.tile(rows, (populations, 1))
    rows = distributions(rows, name, {"population": populations, "state": grid.walls.size})
    if (buried := rows.any(axis=0) & grid.walls.ravel()).any():
        raise InputError(f"{name} has mass in a wall, at state {buried.argmax()}")
    return rows
