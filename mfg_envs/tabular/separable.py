"""Games whose reward is a part for the state plus a part for the action. They solve fastest."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfg_envs.inputs.checks import Floats, InputError, Ints, floats, number, read_only
from mfg_envs.tabular.crowd_probe import without_crowd
from mfg_envs.tabular.game import Game

LOG_FLOOR = 1e-25


class SeparableGame(Game):
    """r_i(x, a) = state_reward + action_reward - crowd_aversion * log mu_i(x) + sum_j R_ij mu_j(x).

    Write `transition`, and either of the two rewards. The crowd enters through states alone, so
    all times are paid in one call, and the fast path drops the action axis. A subclass that
    overrides `reward` itself is paid by that, as any `Game` is.

    Args:
        crowd_aversion: the weight of `-log mu_i(x)`.
        reward_matrix: R, (N, N): what population i earns per unit of population j in its state.
        others: those of `Game`.
    """

    def __init__(
        self, *, crowd_aversion: float = 0.0, reward_matrix: ArrayLike | None = None, **others: Any
    ) -> None:
        super().__init__(**others)
        self.crowd_aversion = number(crowd_aversion, "crowd_aversion")
        self.reward_matrix = reward_matrix
        self.reward_matrix = _checked_matrix(self)

    def state_reward(self, t: Ints, states: Floats) -> ArrayLike:
        """The reward for being in each state, at many times at once.

        `t` is a column (K, 1) of times, and `states` (N, K, X) the crowd at those times. The result
        must broadcast to (N, K, X). If it never reads `states`, `newton` and the reference get
        exact derivatives, and `finite_player_regret` is far quicker.
        """
        return 0.0

    def action_reward(self) -> ArrayLike:
        """The reward for each action, (A,)."""
        return np.zeros(self.n_actions)

    def reward(self, t: int, crowd: Floats, population: int) -> Floats:
        parts = RewardParts(self, np.array([t]))
        return parts.by_state(crowd.sum(axis=-1)[:, None])[population].T + parts.by_action

    def reward_derivative(
        self, t: int, crowd: Floats, population: int, direction: Floats
    ) -> Floats | None:
        if not is_separable(self) or not (parts := RewardParts(self, np.array([t]))).is_local:
            return None
        change = direction.sum(axis=-1)
        derivative = parts.crowding_slopes(crowd[population].sum(axis=-1)) * change[population]
        if parts.interaction is not None:
            derivative += parts.interaction[population] @ change
        return np.broadcast_to(derivative[:, None], crowd.shape[1:])


def is_separable(game: Game) -> bool:
    """Whether the game's `reward` is that of `SeparableGame`."""
    return getattr(game.reward, "__func__", None) is SeparableGame.reward


def _checked_matrix(game: SeparableGame) -> Floats | None:
    if game.reward_matrix is None:
        return None
    matrix = floats(game.reward_matrix, "reward_matrix").copy()
    if matrix.shape != (game.n_populations,) * 2 or not np.isfinite(matrix).all():
        raise InputError(
            f"reward_matrix must be square and finite, with a row for each population; "
            f"it has shape {matrix.shape}"
        )
    return matrix


class RewardParts:
    """A separable game's reward at the `times` (K,), checked.

    Attributes:
        by_action: (A,).
        is_local: whether the crowd enters only through `aversion` and `interaction`, and so only
            through the player's own state, with known derivatives.
    """

    def __init__(self, game: Any, times: Ints) -> None:
        self._game, self._times = game, read_only(times[:, None])
        self._shape = game.n_populations, len(times), game.n_states
        self.aversion = number(game.crowd_aversion, "crowd_aversion")
        self.interaction = _checked_matrix(game)
        self.by_action = floats(game.action_reward(), "the action reward").copy()
        if self.by_action.shape != (game.n_actions,) or not np.isfinite(self.by_action).all():
            raise InputError(f"the action reward must be {game.n_actions} finite numbers")
        fixed = without_crowd(lambda states: game.state_reward(self._times, states))
        self._fixed = None if fixed is None else self._checked(fixed).copy()
        self.is_local = fixed is not None

    def _checked(self, value: object) -> Floats:
        table = floats(value, "the state reward")
        try:
            full = np.broadcast_to(table, self._shape)
        except ValueError:
            raise InputError(
                f"the state reward has shape {table.shape}, which does not broadcast to "
                f"{self._shape}: (population, time, state)"
            ) from None
        if not np.isfinite(table).all():
            i, k, x = np.argwhere(~np.isfinite(full))[0]
            place = f"time {self._times[k, 0]}, population {i}, state {x}"
            raise InputError(f"the state reward at {place} is NaN or infinite")
        return table

    def by_state(self, states: Floats) -> Floats:
        """The reward for being in each state. `states` and the result are (N, K, X)."""
        rewards = states + LOG_FLOOR
        np.log(rewards, out=rewards)
        rewards *= -self.aversion
        if self._fixed is None:
            rewards += self._checked(self._game.state_reward(self._times, read_only(states)))
        else:
            rewards += self._fixed
        if self.interaction is not None:
            rewards += (self.interaction @ states.reshape(len(states), -1)).reshape(states.shape)
        return rewards

    def crowding_slopes(self, states: Floats) -> Floats:
        """The derivative of the log term by the population's own mass, shaped like `states`."""
        return -self.aversion / (states + LOG_FLOOR)
