"""The natively batched environment."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from mfg_envs.envs.base import BaseMeanFieldEnv
from mfg_envs.envs.task import Frame, Observations
from mfg_envs.games.kinds import AnyGame
from mfg_envs.inputs.checks import Floats, InputError, whole
from mfg_envs.inputs.limits import require_memory
from mfg_envs.tabular.game import Mask


class MeanFieldVectorEnv(BaseMeanFieldEnv, VectorEnv[Any, Any, Any]):
    """Many independent players of a `MeanFieldEnv`, stepped together as arrays.

    All episodes end on the same step. As is Gymnasium's default, the step after that ignores its
    actions, gives rewards of zero and starts new episodes. `action_masks()` returns booleans
    (num_envs, A), and `set_mean_field(mean_field)` changes the mean field for all players.

    Args:
        game: A game, or a name for `make_game`.
        num_envs: The number of players.
        **options: Any other argument of `MeanFieldEnv`.
    """

    metadata = BaseMeanFieldEnv.metadata | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    wants_infos = True  # an adapter that reads none sets this to False, which saves time

    def __init__(self, game: AnyGame, *, num_envs: int = 1, **options: Any) -> None:
        self.num_envs = whole(num_envs, "num_envs", 1)
        super().__init__(game, **options)
        self.single_observation_space = self.task.observation_space
        self.single_action_space = self.task.action_space
        entries = self.num_envs * self.task.observation_space.shape[0]
        require_memory(16 * entries, f"num_envs={num_envs:,}")
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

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
        return self._reset_players(self.num_envs, seed, options), self._info()

    def step(self, actions: ArrayLike) -> tuple[Observations, Floats, Mask, Mask, dict[str, Any]]:
        all_false = np.zeros(self.num_envs, dtype=bool)
        if self.time == self.task.horizon:
            observations, info = self.reset()
            return observations, np.zeros(self.num_envs), all_false, all_false.copy(), info
        observations, rewards = self._step_players(actions, (self.num_envs,))
        terminated, truncated = (np.full(self.num_envs, flag) for flag in self._ending())
        return observations, rewards, terminated, truncated, self._info()

    def _info(self) -> dict[str, Any]:
        info = self.task.info(self.time, self.current_states()) if self.wants_infos else {}
        present = np.ones(self.num_envs, dtype=bool)  # Gymnasium's mask of the envs that have a key
        return info | {f"_{key}": present for key in info}

    def render(self) -> tuple[Frame, ...] | None:
        if self.render_mode is None:
            return None
        return tuple(
            self.task.render(self.render_mode, self.time, state) for state in self.current_states()
        )
