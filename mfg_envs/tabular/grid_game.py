"""The form that the built-in games share: a crowd on a grid, felt only in the player's own cell."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfg_envs.grids.grid import Grid
from mfg_envs.inputs.checks import Floats, number
from mfg_envs.tabular.game import Game
from mfg_envs.tabular.kernel import Kernel
from mfg_envs.tabular.mean_field import MeanField
from mfg_envs.tabular.rules import Rules

LOG_FLOOR = 1e-25


class GridGame(Game):
    """r_i(x, a) = appeal(x) - move_cost * moved(a) - aversion * log mu_i(x) + sum_j R_ij mu_j(x).

    The crowd enters through states alone, so the fast path can drop the action axis.
    """

    def __init__(
        self,
        grid: Grid,
        *,
        horizon: int,
        initial: ArrayLike,
        noise: float,
        appeal: Floats,
        move_cost: float,
        crowd_aversion: float,
        interaction: Floats | None = None,
    ) -> None:
        super().__init__(horizon=horizon, initial=initial, n_actions=len(grid.moves))
        self._grid = grid
        self._noise = number(noise, "noise", 0, 1)
        self._appeal = appeal  # (X,)
        self._aversion = number(crowd_aversion, "crowd_aversion")
        self._interaction = interaction  # (N, N)
        moved = np.arange(self.n_actions) != grid.stay
        self._action_rewards = -number(move_cost, "move_cost") * moved  # (A,)

    def _state_rewards(self, states: Floats) -> Floats:
        """The reward for being in each cell. `states` and the result are (N, ..., X)."""
        rewards = states + LOG_FLOOR
        np.log(rewards, out=rewards)
        rewards *= -self._aversion
        rewards += self._appeal
        if self._interaction is not None:
            rewards += (self._interaction @ states.reshape(len(states), -1)).reshape(states.shape)
        return rewards

    def _crowding_slopes(self, states: Floats) -> Floats:
        """The derivative of the log term by the population's own mass, shaped like `states`."""
        return -self._aversion / (states + LOG_FLOOR)

    def reward(self, t: int, crowd: Floats, population: int) -> Floats:
        return self._state_rewards(crowd.sum(axis=-1))[population, :, None] + self._action_rewards

    def reward_derivative(
        self, t: int, crowd: Floats, population: int, direction: Floats
    ) -> Floats:
        change = direction.sum(axis=-1)
        derivative = self._crowding_slopes(crowd[population].sum(axis=-1)) * change[population]
        if self._interaction is not None:
            derivative += self._interaction[population] @ change
        return np.broadcast_to(derivative[:, None], crowd.shape[1:])

    def transition(self, t: int, crowd: Floats, population: int) -> Any:
        return self._matrix

    @cached_property
    def _matrix(self) -> Any:
        return self._grid.transition(self._noise)

    @cached_property
    def _mfg(self) -> Rules:
        return _GridRules(self, self._grid)


class _GridRules(Rules):
    """All times at once, and one kernel for all."""

    game: GridGame

    def rewards(self, mean_field: MeanField) -> Floats:
        by_state = self.game._state_rewards(mean_field.states[:, :-1])
        # Laid out with the action axis first, as the kernels are.
        return (by_state[:, :, None, :] + self.game._action_rewards[:, None]).swapaxes(2, 3)

    @cached_property
    def fixed_kernels(self) -> list[list[Kernel]]:
        return [
            [self.kernel(self.game._matrix, 0, 0)] * self.game.n_populations
        ] * self.game.horizon
