"""The beach bar of Perrin et al. (2020): be near the bar, but away from the crowd."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfg_envs.games import layouts
from mfg_envs.games.layouts import FixedOptions
from mfg_envs.names import parameters
from mfg_envs.tabular.game import checked_horizon
from mfg_envs.tabular.grid import Grid, MapSource, read_floor_plan
from mfg_envs.tabular.scenario_game import ScenarioGame, require_finite
from mfg_envs.validation import Floats, InputError, Ints, Share, validated, whole


class BeachBar(layouts.BuiltInGame):
    """A cell's reward is 1 at the bar, and falls linearly to 0 at the farthest cell."""

    def __init__(self, grid: Grid, move_cost: float | None, **options: Any) -> None:
        cost = 1 / grid.walls.size if move_cost is None else move_cost
        super().__init__(grid, n_populations=1, move_cost=cost, outcomes=self._outcomes, **options)
        self._distance = grid.distances(grid.bars)
        self._closeness = 1 - self._distance / max(self._distance.max(), 1)

    def state_reward(self, t: Ints, states: Floats) -> Floats:
        return self._closeness

    def _outcomes(self, t: int, crowd: Floats) -> dict[str, float]:
        return {
            "mean distance to the bar": crowd[0].sum(axis=1) @ self._distance,
            "share who move": 1 - crowd[0, :, self.grid.stay].sum(),
        }


class ClosingBar(BeachBar):
    """A bar that pays nothing for nearness from the time `closes_at` on."""

    closes_at: int

    def state_reward(self, t: Ints, states: Floats) -> Floats:
        return self._closeness * (t < self.closes_at)


class BeachBarClosing(FixedOptions, ScenarioGame):
    """The beach bar on a ring, which may close. Nobody knows whether it will until it does.

    The arguments that are not listed here are those of `beach-bar-1d`.

    Args:
        closes_at: The time at which it may close. The default is half the horizon.
        probability: The probability that it closes.
    """

    @validated
    def __init__(
        self,
        *,
        size: int = 50,
        horizon: int = 20,
        closes_at: int | None = None,
        probability: Share = 0.5,
        bar: int = 0,
        noise: float = 2 / 3,
        crowd_aversion: float = 1.0,
        move_cost: float | None = None,
        initial: ArrayLike | None = None,
        discount: float = 1.0,
    ) -> None:
        require_finite(checked_horizon(horizon))
        when = horizon // 2 if closes_at is None else whole(closes_at, "closes_at", 0, horizon)
        grid = layouts.ring(size, horizon, whole(bar, "bar", 0), scenarios=2)
        options = {"horizon": horizon, "noise": noise, "initial": initial, "discount": discount}
        options["crowd_aversion"] = crowd_aversion
        games = BeachBar(grid, move_cost, **options), ClosingBar(grid, move_cost, **options)
        self.closes_at = games[1].closes_at = when
        chances = [1 - probability, probability]
        super().__init__(games, chances, when, scenario_names=["stays open", "closes"])
        self.probability = probability
        self.crowd_aversion = crowd_aversion
        self.noise = noise
        self._fixed = tuple(parameters(BeachBarClosing))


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
    """The beach bar on a ring. The actions are left, stay and right.

    Args:
        size: The number of states X.
        horizon: The number of steps T.
        bar: The state of the bar.
        noise: The probability that a random move follows the chosen one.
        crowd_aversion: The weight of `-log mu(x)`.
        move_cost: The cost of every action except staying. The default is 1/X.
        initial: The initial distribution (X,). The default is uniform.
        discount: The discount factor.
    """
    grid = layouts.ring(size, horizon, whole(bar, "bar", 0) if np.ndim(bar) == 0 else bar)
    options = {"horizon": horizon, "noise": noise, "initial": initial, "discount": discount}
    return BeachBar(grid, move_cost, crowd_aversion=crowd_aversion, **options)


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
    """The beach bar on a torus or a floor plan. The actions are stay, +x, +y, -y and -x.

    The arguments that are not listed here are those of the 1-D game.

    Args:
        size: The side of the grid. The default is 10.
        bar: A state or an (x, y) pair. The default is state 0, or the map's B cells.
        geometry: Either "torus" or "square". The default is "torus", or "square" with a map.
        map: A floor plan, given as "four-rooms", a path, or the text of a map.
    """
    plan = None if map is None else read_floor_plan(map)
    geometry = geometry or ("torus" if plan is None else "square")
    bar = 0 if plan is None and bar is None else bar
    grid = layouts.plane("beach-bar-2d", size, plan, geometry, horizon, bar=bar)
    if plan is not None:
        if not grid.bars.size:
            raise InputError(f"{plan.source} has no bar: mark a cell with B")
        unreachable = np.isinf(grid.distances(grid.bars))
        if unreachable.any():
            raise InputError(f"{plan.place(int(unreachable.argmax()))}: no path leads to a bar")
    options = {"horizon": horizon, "noise": noise, "initial": initial, "discount": discount}
    return BeachBar(grid, move_cost, crowd_aversion=crowd_aversion, **options)
