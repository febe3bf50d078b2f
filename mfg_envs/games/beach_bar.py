"""The beach bar of Perrin et al. (2020): be near the bar, but away from the crowd."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from mfg_envs.games import layouts
from mfg_envs.grids.floor_plan import MapSource, read_floor_plan
from mfg_envs.grids.grid import Grid
from mfg_envs.inputs.checks import Floats, InputError, Ints, whole


class BeachBar(layouts.BuiltInGame):
    """Being in a cell pays 1 at the bar, and falls evenly to 0 at the farthest cell."""

    def __init__(
        self,
        grid: Grid,
        horizon: int,
        noise: float,
        crowd_aversion: float,
        move_cost: float | None,
        initial: ArrayLike | None,
        discount: float,
    ) -> None:
        super().__init__(
            grid,
            horizon=horizon,
            initial=initial,
            n_populations=1,
            noise=noise,
            move_cost=1 / grid.walls.size if move_cost is None else move_cost,
            crowd_aversion=crowd_aversion,
            discount=discount,
        )
        distance = grid.distances(grid.bars)
        self._appeal = 1 - distance / max(distance.max(), 1)

    def state_reward(self, t: Ints, states: Floats) -> Floats:
        return self._appeal


def beach_bar_1d(
    *,
    size: int = 50,
    horizon: int = 20,
    bar: int = 0,
    noise: float = 2 / 3,
    crowd_aversion: float = 1.0,
    move_cost: float | None = None,
    initial: ArrayLike | None = None,
    discount: float = 1.0,
) -> BeachBar:
    """The beach bar on a ring. Actions: left, stay, right.

    Args:
        size: the number of states X.
        horizon: the number of steps T.
        bar: the state of the bar.
        noise: the chance that a random move follows the chosen one.
        crowd_aversion: the weight of `-log mu(x)`.
        move_cost: the price of any action but stay; 1/X by default.
        initial: the initial distribution (X,); uniform by default.
        discount: the weight of each step relative to the one before.
    """
    grid = layouts.ring(size, horizon, whole(bar, "bar", 0) if np.ndim(bar) == 0 else bar)
    return BeachBar(grid, horizon, noise, crowd_aversion, move_cost, initial, discount)


def beach_bar_2d(
    *,
    size: int | None = None,
    horizon: int = 10,
    bar: int | Sequence[int] | None = None,
    noise: float = 0.8,
    crowd_aversion: float = 1.0,
    move_cost: float | None = None,
    initial: ArrayLike | None = None,
    geometry: str | None = None,
    map: MapSource | None = None,
    discount: float = 1.0,
) -> BeachBar:
    """The beach bar on a torus or a floor plan. Actions: stay, +x, +y, -y, -x.

    Arguments are those of the 1-D game, and:
        size: the side of the grid; 10 by default.
        bar: a state or an (x, y) pair; state 0, or the map's B cells, by default.
        geometry: "torus" (the default) or "square" (the default with a map).
        map: a floor plan: "four-rooms", a path, or the text of a map.
    """
    plan = None if map is None else read_floor_plan(map)
    geometry = geometry or ("torus" if plan is None else "square")
    bar = 0 if plan is None and bar is None else bar
    side = layouts.DEFAULT_SIDES["beach-bar-2d"]
    grid = layouts.plane(size, side, plan, geometry, horizon, bar=bar)
    if plan is not None:
        if not grid.bars.size:
            raise InputError(f"{plan.source} has no bar: mark a cell with B")
        if (cut_off := np.isinf(grid.distances(grid.bars))).any():
            raise InputError(f"{plan.place(int(cut_off.argmax()))}: no path leads to a bar")
    return BeachBar(grid, horizon, noise, crowd_aversion, move_cost, initial, discount)
