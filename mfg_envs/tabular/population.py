"""The observation `population`: a player's state, the time, and where everyone is now."""

from typing import Any

import numpy as np

from mfg_envs.core.spaces import time_features
from mfg_envs.core.task import Observations
from mfg_envs.tabular.checked import CheckedGame
from mfg_envs.validation import Floats, InputError, Ints, distributions, floats, locate

MAX_SHARES = 1024  # the populations times the states, since each state observes them all
_FLOOR = 1e-5  # is added to a density before its log is taken, so an empty cell stays finite
_RANGES = (1, 2, 6)  # in moves, over which the density is also averaged
_LINE_RADIUS = 6
_PLANE_RADIUS = 2
# These bring the features to a size near 1.
_LOG_SCALE = 0.3
_DIFFERENCE_SCALE = 3.0


def require_observable(game: CheckedGame, what: str) -> None:
    """Refuse a tabular game in which `what`, which observes the population, is not possible."""
    if game.is_stationary:
        raise InputError(f"{what} needs a horizon: a stationary game's crowd has no start")
    if len(game.tree) > 1:
        raise InputError(
            f"{what} needs a game without common noise, whose states would show the crowd in "
            "scenarios that do not happen"
        )
    if (shares := game.n_populations * game.n_states) > MAX_SHARES:
        raise InputError(
            f"{what} sees every population's share in every state. That may be at most "
            f"{MAX_SHARES:,} numbers, and this game has {shares:,}"
        )


def checked_start(game: CheckedGame, given: object, name: str) -> Floats:
    """Return distributions (N, X). With one population, they may be given as (X,)."""
    axes = {"population": game.n_populations, "state": game.n_states}
    start = distributions(np.array(floats(given, name), ndmin=2), name, axes)
    if game.grid and (in_wall := (start > 0) & game.grid.walls.ravel()).any():
        raise InputError(f"{name} has mass in a wall, at {locate(in_wall, tuple(axes))}")
    return start


class PopulationObserver:
    """Makes the observations, without any action mask. The manual lists their parts.

    A *density* is a share times the number of open cells, so it is 1 if the crowd is spread evenly.
    On a grid, the player sees how the log of the density differs around it, and so what it learns
    in one place serves in the others.
    """

    bounds = (-5.0, 5.0)

    def __init__(self, game: CheckedGame) -> None:
        require_observable(game, 'the observation "population"')
        self._game = game
        grid = game.grid
        cells = np.arange(game.n_states)
        self._places = np.eye(game.n_states, dtype=np.float32)
        self._averages = [game.n_states * np.eye(game.n_states)]
        self._around: list[Any] = [cells[:, None]]
        if grid:
            rows, columns = np.divmod(cells, grid.width)
            is_blocked = grid.destinations == cells[:, None]
            places = np.eye(grid.width)[columns], np.eye(grid.height)[rows], is_blocked
            self._places = np.hstack(places, dtype=np.float32)
            is_open = ~grid.walls.ravel()
            self._averages = [is_open.sum() * np.eye(game.n_states)]
            self._around = [grid.window(_LINE_RADIUS if grid.is_line else _PLANE_RADIUS)]
            for reach in _RANGES:
                weights = np.exp(-grid.all_distances / reach)
                self._averages.append(is_open.sum() * weights / weights.sum(axis=0))
                self._around.append(grid.window(1))
        first = np.zeros(1, dtype=int)
        self.size = self(0, game.initial[None], first, first, first).shape[1]

    def __call__(
        self, t: int, shares: Floats, crowds: Ints, populations: Ints, states: Ints
    ) -> Observations:
        """Return (n, `size`) for n players.

        Args:
            shares: (K, N, X), the distributions of K crowds at time `t`.
            crowds, populations, states: (n,), each player's.
        """
        count = self._game.n_populations
        others = (populations[:, None] + np.arange(count)) % count  # the player's own comes first
        rows = crowds[:, None] * count + others  # of all crowds' populations, (n, N)
        shares = shares.reshape(-1, shares.shape[-1])
        clock = time_features(t, self._game.horizon)
        parts: list[np.ndarray] = [
            self._places[states],
            np.broadcast_to(clock, (len(states), len(clock))),
            populations[:, None] == np.arange(count),
            np.sqrt(shares, dtype=np.float32)[rows],
        ]
        for average, around in zip(self._averages, self._around, strict=True):
            logs = np.log(shares @ average + _FLOOR).astype(np.float32)
            nearby = logs[rows[..., None], around[states, None]]  # its own cell comes first
            differences = nearby[..., 1:] - nearby[..., :1]
            parts += [_LOG_SCALE * nearby[..., 0], np.arcsinh(_DIFFERENCE_SCALE * differences)]
        return np.hstack([part.reshape(len(states), -1) for part in parts], dtype=np.float32)
