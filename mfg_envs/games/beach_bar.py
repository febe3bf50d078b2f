"""The beach bar of Perrin et al. (2020): be near the bar, but away from the crowd."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from mfg_envs.games import layouts
from mfg_envs.grids.floor_plan import MapSource, read_floor_plan
from mfg_envs.grids.grid import Grid
from mfg_envs.inputs.checks import Floats, InputError, Ints, whole
from mfg_envs.tabular.grid_game import GridGame


def beach_bar_1d(
    *,
    size: int = 50,
    horizon: int = 20,
    bar: int = 0,
    noise: float = 2 / 3,
    crowd_aversion: float = 1.0,
    move_cost: float | None = None,
    initial: ArrayLike | None = None,
) -> GridGame:
    """The beach bar on a ring. Actions: left, stay, right.

    Args:
        size: the number of states X.
        horizon: the number of steps T.
        bar: the state of the bar.
        noise: the chance that a random move follows the chosen one.
        crowd_aversion: the weight of `-log mu(x)`.
        move_cost: the price of any action but stay; 1/X by default.
        initial: the initial distribution (X,); uniform by default.
    """
    grid = layouts.ring(size, horizon)
    distance = grid.distances(_bar_cell(grid, bar))
    return _beach_bar(grid, distance, horizon, noise, crowd_aversion, move_cost, initial)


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
) -> GridGame:
    """The beach bar on a torus or a floor plan. Actions: stay, +x, +y, -y, -x.

    Arguments are those of the 1-D game, and:
        size: the side of the grid; 10 by default.
        bar: a state or an (x, y) pair; state 0, or the map's B cells, by default.
        geometry: "torus" (the default) or "square" (the default with a map).
        map: a floor plan: "four-rooms", a path, or the text of a map.
    """
    plan = None if map is None else read_floor_plan(map)
    geometry = geometry or ("torus" if plan is None else "square")
    grid = layouts.plane(size, layouts.DEFAULT_SIDES["beach-bar-2d"], plan, geometry, horizon)
    if plan is None or bar is not None:
        bars = _bar_cell(grid, 0 if bar is None else bar)
    elif not (bars := plan.find("B")).size:
        raise InputError(f"{plan.source} has no bar: mark a cell with B")
    distance = grid.distances(bars)
    if plan is not None:
        if (cut_off := np.isinf(distance) & ~grid.walls.ravel()).any():
            raise InputError(f"{plan.place(int(cut_off.argmax()))}: no path leads to a bar")
        initial = plan.starts(1) if initial is None else initial
    return _beach_bar(grid, distance, horizon, noise, crowd_aversion, move_cost, initial)


def _bar_cell(grid: Grid, bar: int | Sequence[int]) -> Ints:
    if isinstance(bar, Sequence) and not isinstance(bar, str) and len(bar) == 2:
        x, y = whole(bar[0], "bar x", 0, grid.width - 1), whole(bar[1], "bar y", 0, grid.height - 1)
        bar = x + grid.width * y
    cell = whole(bar, "bar", 0, grid.walls.size - 1)
    if grid.walls.flat[cell]:
        raise InputError(f"the bar, state {cell}, is in a wall")
    return np.array([cell])


def _beach_bar(
    grid: Grid,
    distance: Floats,
    horizon: int,
    noise: float,
    crowd_aversion: float,
    move_cost: float | None,
    initial: ArrayLike | None,
) -> GridGame:
    states = grid.walls.size
    distance = np.where(grid.walls.ravel(), 0, distance)
    return GridGame(
        grid,
        horizon=horizon,
        initial=layouts.start(grid, np.full(states, 1 / states) if initial is None else initial, 1),
        noise=noise,
        appeal=1 - distance / max(distance.max(), 1),
        move_cost=1 / states if move_cost is None else move_cost,
        crowd_aversion=crowd_aversion,
    )
