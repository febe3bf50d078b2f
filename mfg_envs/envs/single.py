"""The Gymnasium environment of one player."""

from collections.abc import Iterable
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from mfg_envs.envs.observations import Observations
from mfg_envs.envs.rendering import RENDER_MODES, Frame, checked_render_mode, render
from mfg_envs.envs.task import Task
from mfg_envs.inputs.checks import warn
from mfg_envs.tabular.game import Game
from mfg_envs.tabular.mean_field import MeanField

_ENV_STREAM = 0x6D6667


class NoEpisodeError(gymnasium.error.ResetNeeded, RuntimeError):
    """The env was used before `reset`, or stepped after the end."""


def own_stream(seed: int) -> np.random.Generator:
    """An env's draws. Gymnasium's own would equal those of an action space seeded alike."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_ENV_STREAM,)))


def warn_of_options(options: Iterable[str]) -> None:
    """`reset` has no options."""
    if options:
        warn(f"reset ignores the options {', '.join(map(str, options))}")


class MeanFieldEnv(gymnasium.Env[Observations, Any]):
    """One player of a mean field game, against a crowd that does not react.

    ## Actions
    `Discrete(A)`. In 1-D: left, stay, right. In 2-D: stay, +x, +y, -y, -x. A noise move follows.

    ## Observation
    A float32 `Box`, of one of two kinds:
    - "crowd-aware": the time left, what each action costs, and the per-state reward that the
      crowd implies around the player, for each of the next three steps and on average after
      them, and those averages farther off. Its size does not depend on the grid's. Without a
      grid, the window gives way to the player's own state's rewards and the state one-hot.
    - "one-hot": the state (X entries), then the time (T+1 entries).

    ## Rewards
    The game's true reward r(x_t, a_t, mu_t), unscaled.

    ## Episode end
    `terminated` after `horizon` steps; never `truncated`. `info` has the `state` and the `time`.

    ## Arguments
    - `game`: a `Game` or a name for `make_game`. The registered ids but `mfg_envs/Game-v0` set it.
    - `mean_field`: a `MeanField`, or an array of states (N, T+1, X). The uniform policy's if
      omitted. `set_mean_field` changes it.
    - `population`: the one that the player belongs to.
    - `observation`: "crowd-aware" or "one-hot".
    - `render_mode`: "rgb_array" (the player is red) or "ansi" (the player is `@`).
    - any other, such as `size` and `horizon`, goes to `make_game`.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        game: Game | str,
        *,
        mean_field: MeanField | ArrayLike | None = None,
        population: int = 0,
        observation: str = "crowd-aware",
        render_mode: str | None = None,
        **game_options: Any,
    ) -> None:
        self.render_mode = checked_render_mode(render_mode)
        self._task = Task(game, game_options, mean_field, population, observation)
        self.game = self._task.game
        self.observation_space = self._task.observation_space
        self.action_space = self._task.action_space
        self._time = 0
        self._state: Any = None  # (1,)

    def set_mean_field(self, mean_field: MeanField | ArrayLike) -> None:
        """Play against another crowd from the next step on."""
        self._task.set_mean_field(mean_field)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        warn_of_options(options or {})
        super().reset(seed=seed)
        if seed is not None:
            self._np_random = own_stream(seed)
        self._time, self._state = 0, self._task.start(1, self.np_random)
        return self._task.observe(0, self._state)[0], self._info()

    def step(self, action: Any) -> tuple[Observations, float, bool, bool, dict[str, Any]]:
        if self._state is None or self._time == self.game.horizon:
            raise NoEpisodeError("the episode has ended or not begun: call reset() before step()")
        actions = self._task.checked_actions(action, (1,) if np.shape(action) == (1,) else ())
        self._state, reward = self._task.step(self._time, self._state, actions, self.np_random)
        self._time += 1
        observation = self._task.observe(self._time, self._state)[0]
        return observation, float(reward[0]), self._time == self.game.horizon, False, self._info()

    def _info(self) -> dict[str, Any]:
        return {"state": int(self._state[0]), "time": self._time}

    def render(self) -> Frame | None:
        if self.render_mode is None:
            return None
        if self._state is None:
            raise NoEpisodeError("call reset() before render()")
        crowd = self._task.mean_field.states[:, self._time]
        return render(self.render_mode, self.game, crowd, self._time, int(self._state[0]))
