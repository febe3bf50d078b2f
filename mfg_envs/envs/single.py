"""The Gymnasium environment of one player."""

from __future__ import annotations

from typing import Any

import gymnasium
import numpy as np
from numpy.typing import NDArray

from mfg_envs.envs.episodes import RENDER_MODES, Episodes, make_task, own_stream
from mfg_envs.envs.task import Frame, Observations


class MeanFieldEnv(gymnasium.Env[Observations, Any]):
    """One player of a mean field game, against a crowd that does not react.

    ## Actions
    `Discrete(A)`. In 1-D: left, stay, right. In 2-D: stay, +x, +y, -y, -x. A noise move follows.
    `info["action_mask"]` and `action_masks()` say which are allowed.

    In a particle game, its own action space; a continuous action is clipped to it.

    ## Observation
    A float32 `Box`. In a particle game it is the game's `observe`, which by default is the state,
    then the time from -1 to 1, then the time one-hot (spread over 21 knots if T is above 20).
    It is float64 if a feature lies over 1,000 times its range from zero, as map coordinates do.

    In a tabular game it is of one of two kinds:
    - "crowd-aware": the time left, what each action costs, and the per-state reward that the
      crowd implies around the player, for each of the next three steps and on average after
      them, and those averages farther off. Its size does not depend on the grid's. Without a
      grid, the window gives way to the player's own state's rewards and the state one-hot.
    - "one-hot": the state (X entries), then the time (T+1 entries).

    If the game forbids some action, either kind ends with the mask.

    ## Rewards
    The game's true reward r(x_t, a_t, mu_t), unscaled and undiscounted. The last step adds the
    discount times the final reward.

    ## Episode end
    `terminated` after `horizon` steps; never `truncated`. `info` has the `state` and the `time`.

    ## Arguments
    - `game`: a `Game` or a name for `make_game`. The registered ids but `mfg_envs/Game-v0` set it.
      It is read when the env is made, and at each `set_mean_field`.
    - `mean_field`: a `MeanField`, or an array of states (N, T+1, X). For a particle game, a
      result's `mean_field` or a rollout. The uniform policy's if omitted.
      `set_mean_field` changes it.
    - `population`: the one that the player belongs to.
    - `observation`: "crowd-aware" or "one-hot".
    - `on_forbidden`: "raise" an error at a forbidden action, or "resample" an allowed one.
    - `render_mode`: "rgb_array" (the player is red) or "ansi" (the player is `@`).
    - any other, such as `size` and `horizon`, goes to `make_game`.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        game: Any,
        *,
        mean_field: Any = None,
        population: int = 0,
        observation: str | None = None,
        on_forbidden: str = "raise",
        render_mode: str | None = None,
        **game_options: Any,
    ) -> None:
        task = make_task(game, game_options, mean_field, population, observation)
        self.episodes = Episodes(task, render_mode, on_forbidden)
        self.game, self.render_mode = task.game, render_mode
        self.observation_space, self.action_space = task.observation_space, task.action_space

    def set_mean_field(self, mean_field: Any) -> None:
        """Read the game again, and play against another crowd from the next step on."""
        self.episodes.task.set_mean_field(mean_field)

    def action_masks(self) -> NDArray[np.bool_]:
        """(A,): the actions that are allowed now."""
        return self.episodes.masks()[0]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        super().reset(seed=seed)
        if seed is not None:
            self._np_random = own_stream(seed)
        return self.episodes.begin(1, self.np_random, options)[0], self._info()

    def step(self, action: Any) -> tuple[Observations, float, bool, bool, dict[str, Any]]:
        observations, rewards = self.episodes.step(action, (), self.np_random)
        return observations[0], float(rewards[0]), self.episodes.have_ended, False, self._info()

    def _info(self) -> dict[str, Any]:
        return {k: v.item() if v.ndim == 1 else v[0] for k, v in self.episodes.info().items()}

    def render(self) -> Frame | None:
        frames = self.episodes.frames()
        return frames[0] if frames else None
