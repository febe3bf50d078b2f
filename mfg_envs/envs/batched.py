"""The natively batched environment."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from mfg_envs.envs.episodes import Episodes, make_task, own_stream
from mfg_envs.envs.single import MeanFieldEnv
from mfg_envs.envs.task import Observations
from mfg_envs.inputs.checks import InputError, whole
from mfg_envs.inputs.limits import require_memory


class MeanFieldVectorEnv(VectorEnv[Any, Any, Any]):
    """`num_envs` independent players of a `MeanFieldEnv`, stepped as arrays.

    The other arguments are that env's. All episodes end on the same step. As is Gymnasium's
    default, the step after that ignores its actions, pays nothing and starts new episodes.
    """

    metadata = {**MeanFieldEnv.metadata, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        game: Any,
        *,
        num_envs: int = 1,
        mean_field: Any = None,
        population: int = 0,
        observation: str | None = None,
        on_forbidden: str = "raise",
        render_mode: str | None = None,
        **game_options: Any,
    ) -> None:
        self.num_envs = whole(num_envs, "num_envs", 1)
        task = make_task(game, game_options, mean_field, population, observation)
        require_memory(
            16 * self.num_envs * task.observation_space.shape[0], f"num_envs={num_envs:,}"
        )
        self.episodes = Episodes(task, render_mode, on_forbidden)
        self.game, self.render_mode = task.game, render_mode
        self.single_observation_space = task.observation_space
        self.single_action_space = task.action_space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def set_mean_field(self, mean_field: Any) -> None:
        """Read the game again, and play against another crowd from the next step on."""
        self.episodes.task.set_mean_field(mean_field)

    def action_masks(self) -> NDArray[np.bool_]:
        """(num_envs, A): the actions that are allowed now."""
        return self.episodes.masks()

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
        if seed is not None:
            seed = whole(seed, "the batched env's seed", 0)
            super().reset(seed=seed)
            self._np_random = own_stream(seed)
        return self.episodes.begin(self.num_envs, self.np_random, options), self._info()

    def step(self, actions: Any) -> tuple[Observations, Any, Any, Any, dict[str, Any]]:
        never = np.zeros(self.num_envs, dtype=bool)
        if self.episodes.have_ended:
            observations, info = self.reset()
            return observations, np.zeros(self.num_envs), never, never.copy(), info
        observations, rewards = self.episodes.step(actions, (self.num_envs,), self.np_random)
        ended = np.full(self.num_envs, self.episodes.have_ended)
        return observations, rewards, ended, never, self._info()

    def _info(self) -> dict[str, Any]:
        info, present = self.episodes.info(), np.ones(self.num_envs, dtype=bool)
        return info | {f"_{key}": present for key in info}

    def render(self) -> tuple[Any, ...] | None:
        return self.episodes.frames()
