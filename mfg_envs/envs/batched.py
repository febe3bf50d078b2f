"""The natively batched environment."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from mfg_envs.envs.observations import Observations
from mfg_envs.envs.rendering import checked_render_mode, render
from mfg_envs.envs.single import MeanFieldEnv, NoEpisodeError, own_stream, warn_of_options
from mfg_envs.envs.task import Task
from mfg_envs.inputs.checks import InputError, whole
from mfg_envs.inputs.limits import require_memory
from mfg_envs.tabular.game import Game
from mfg_envs.tabular.mean_field import MeanField


class MeanFieldVectorEnv(VectorEnv[Any, Any, Any]):
    """`num_envs` independent players of a `MeanFieldEnv`, stepped as arrays.

    The other arguments are that env's. All episodes end on the same step. As is Gymnasium's
    default, the step after that ignores its actions, pays nothing and starts new episodes.
    """

    metadata = {**MeanFieldEnv.metadata, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        game: Game | str,
        *,
        num_envs: int = 1,
        mean_field: MeanField | ArrayLike | None = None,
        population: int = 0,
        observation: str = "crowd-aware",
        render_mode: str | None = None,
        **game_options: Any,
    ) -> None:
        self.num_envs = whole(num_envs, "num_envs", 1)
        self.render_mode = checked_render_mode(render_mode)
        self._task = Task(game, game_options, mean_field, population, observation)
        require_memory(16 * self.num_envs * self._task.observe.size, f"num_envs={num_envs:,}")
        self.game = self._task.game
        self.single_observation_space = self._task.observation_space
        self.single_action_space = self._task.action_space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._time = 0
        self._states: Any = None  # (num_envs,)

    def set_mean_field(self, mean_field: MeanField | ArrayLike) -> None:
        """Play against another crowd from the next step on."""
        self._task.set_mean_field(mean_field)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        options = dict(options or {})
        mask = np.asarray(options.pop("reset_mask", np.ones(self.num_envs, dtype=bool)))
        if mask.shape != (self.num_envs,) or not mask.all():
            raise InputError(
                "the batched env's players share a clock, so reset_mask must select them all. "
                'For partial resets, use make_vec(..., vectorization_mode="sync")'
            )
        warn_of_options(options)
        if seed is not None:
            seed = whole(seed, "the batched env's seed", 0)
            super().reset(seed=seed)
            self._np_random = own_stream(seed)
        self._time, self._states = 0, self._task.start(self.num_envs, self.np_random)
        return self._task.observe(0, self._states), self._info()

    def step(self, actions: Any) -> tuple[Observations, Any, Any, Any, dict[str, Any]]:
        if self._states is None:
            raise NoEpisodeError("call reset() before step()")
        never = np.zeros(self.num_envs, dtype=bool)
        if self._time == self.game.horizon:
            observations, info = self.reset()
            return observations, np.zeros(self.num_envs), never, never.copy(), info
        actions = self._task.checked_actions(actions, (self.num_envs,))
        self._states, rewards = self._task.step(self._time, self._states, actions, self.np_random)
        self._time += 1
        ended = np.full(self.num_envs, self._time == self.game.horizon)
        return self._task.observe(self._time, self._states), rewards, ended, never, self._info()

    def _info(self) -> dict[str, Any]:
        time, present = np.full(self.num_envs, self._time), np.ones(self.num_envs, dtype=bool)
        return {"state": self._states.copy(), "_state": present, "time": time, "_time": present}

    def render(self) -> tuple[Any, ...] | None:
        if self.render_mode is None:
            return None
        if self._states is None:
            raise NoEpisodeError("call reset() before render()")
        crowd = self._task.mean_field.states[:, self._time]
        return tuple(
            render(self.render_mode, self.game, crowd, self._time, int(x)) for x in self._states
        )
