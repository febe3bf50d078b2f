"""The Gymnasium environment of one player."""

from __future__ import annotations

from typing import Any

import gymnasium
import numpy as np
from numpy.typing import NDArray

from mfg_envs.envs.base import BaseMeanFieldEnv
from mfg_envs.envs.task import Frame, Observations


class MeanFieldEnv(BaseMeanFieldEnv, gymnasium.Env[Observations, Any]):
    """One player of a mean field game, against a frozen mean field.

    **Actions.** A tabular game has the action space `Discrete(A)`. On a 1-D grid the actions are
    left, stay and right, and on a 2-D grid they are stay, +x, +y, -y and -x. A random move may
    follow the chosen one. `info["action_mask"]` and `action_masks()` say which actions are
    allowed. A particle game has its own action space, and a continuous action is clipped to it.

    **Observation.** The observation space is a float32 `Box`. A tabular game has two kinds of
    observation, and both end with the action mask if the game forbids any action.

    - "crowd-aware" holds the time left, the reward for each action, and the rewards of the states
      around the player under the mean field. These are given for each of the next three steps and
      as averages over later steps, and the averages are also given for more distant cells. The
      size does not depend on that of the grid. A game without a grid has the rewards of the
      player's own state instead, and that state one-hot.
    - "one-hot" holds the state (X entries) and then the time (T+1 entries).

    In a particle game the observation comes from the game's `observe`. By default it holds the
    state, the time from -1 to 1, and the time one-hot (interpolated over 21 entries if T is above
    20). It is float64 if a feature lies over 1,000 times its range from zero, as map coordinates
    do. With a `shock`, each episode draws a scenario of the mean field, and the signals come before
    the time. `info` has them too.

    **Rewards.** Each step gives the game's true reward `r(x_t, a_t, mu_t)`, unscaled and
    undiscounted. The last step adds the discount times the final reward.

    **Episode end.** An episode is `terminated` after `horizon` steps, and is never `truncated`.
    In a stationary game it is the reverse. An episode then starts from the mean field, and is
    `truncated` after `2 / (1 - discount)` steps, but between 10 and 50. Its observations show no
    time. At every step, `info` holds the `state` and the `time`.

    Args:
        game: A game, or a name for `make_game`. Every registered id except `mfg_envs/Game-v0` sets
            it. The game is read when the env is made, and again by each `set_mean_field`.
        mean_field: A `MeanField` or an array of states (N, T+1, X). For a particle game, it is a
            result's `mean_field` or a rollout. The default is that of the uniform policy. Call
            `set_mean_field(mean_field)` to change it.
        population: The population that the player belongs to.
        observation: Either "crowd-aware" or "one-hot".
        on_forbidden: Whether to "raise" an error at a forbidden action, or to "resample" an
            allowed one.
        render_mode: Either "rgb_array", where the player is red, or "ansi", where it is `@`.
        **game_options: Options for `make_game`, such as `size` and `horizon`.
    """

    def action_masks(self) -> NDArray[np.bool_]:
        """Return which actions are allowed now, as booleans (A,)."""
        return super().action_masks()[0]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        super().reset(seed=seed)
        return self._reset_players(1, seed, options)[0], self._info()

    def step(self, action: Any) -> tuple[Observations, float, bool, bool, dict[str, Any]]:
        observations, rewards = self._step_players(action, ())
        return observations[0], float(rewards[0]), *self._ending(), self._info()

    def _info(self) -> dict[str, Any]:
        info = self.task.info(self.time, self.current_states())
        return {key: batch.item() if batch.ndim == 1 else batch[0] for key, batch in info.items()}

    def render(self) -> Frame | None:
        if self.render_mode is None:
            return None
        return self.task.render(self.render_mode, self.time, self.current_states()[0])
