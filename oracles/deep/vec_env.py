"""The batched env as a Stable-Baselines3 `VecEnv`."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium.spaces import MultiDiscrete
from gymnasium.vector import VectorEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from mfg_envs.envs.factories import BatchedEnv
from mfg_envs.inputs.checks import Floats, InputError, flag
from mfg_envs.particles.spaces import Batch, take
from oracles.deep.behaviour import BehaviourPolicy


class BatchedVecEnv(VecEnv):
    """Adapts the batched env of `gymnasium.make_vec` to Stable-Baselines3's `VecEnv` interface.

    It steps all players at once, and starts new episodes by itself. It passes on no env's `info`.

    Args:
        envs: A batched env of `mfg_envs`, without wrappers.
        centre_rewards: Whether to shape and scale the learner's rewards as the built-in oracles
            do. In a tabular game this is potential-based reward shaping (Ng et al., 1999). The
            optimal policy stays the same, and episode returns are reported in true rewards.
    """

    seen_rewards: Floats | None = None  # (T, X, A); the built-in oracles set it in a tabular game

    def __init__(self, envs: VectorEnv, centre_rewards: bool = False) -> None:
        if not isinstance(envs, BatchedEnv):
            raise InputError(
                'expected the unwrapped env of gymnasium.make_vec("mfg_envs/...", num_envs=...), '
                f"not {type(envs).__name__}"
            )
        self.envs: Any = envs
        self.envs.wants_infos = False
        self._centre_rewards = flag(centre_rewards, "centre_rewards")
        self._returns = np.zeros(envs.num_envs)
        self._lengths = np.zeros(envs.num_envs, dtype=int)
        self._no_infos: list[dict[str, Any]] = [{} for _ in range(envs.num_envs)]
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def reset(self) -> Batch:
        observations, _ = self.envs.reset(seed=self._seeds[0], options=self._options[0])
        self._reset_seeds()
        self._reset_options()
        self._returns[:] = self._lengths[:] = 0
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        t = self.envs.time
        states = self.envs.current_states()
        observations, rewards, terminated, truncated, _ = self.envs.step(self._actions)
        dones = terminated | truncated
        self._returns += rewards
        self._lengths += 1
        learner_rewards = rewards
        if self._centre_rewards:
            learner_rewards = self.envs.task.shaped_rewards(
                t, states, self.envs.current_states(), rewards
            )
        if self.seen_rewards is not None:
            self.seen_rewards[t % len(self.seen_rewards), states, np.ravel(self._actions)] = rewards
        infos = self._no_infos
        if dones.any():
            infos = list(infos)
            for k in np.flatnonzero(dones).tolist():
                infos[k] = {
                    "episode": {"r": self._returns.item(k), "l": self._lengths.item(k)},
                    "terminal_observation": take(observations, k),
                    "TimeLimit.truncated": truncated.item(k),  # so that SB3 bootstraps
                }
            self._returns[dones] = self._lengths[dones] = 0
            observations, _ = self.envs.reset(options={"reset_mask": dones})
        return observations, learner_rewards.astype(np.float32), dones, infos

    def get_images(self) -> list[Any]:
        return list(self.envs.render() or [None] * self.num_envs)

    def close(self) -> None:
        self.envs.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self.envs, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        self._require_everyone(indices)
        setattr(self.envs, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name == "action_masks":
            if isinstance(self.action_space, MultiDiscrete):  # a game forbids none of these
                choices = self.action_space.nvec.sum()
                return [np.ones(choices, dtype=bool) for _ in self._get_indices(indices)]
            return list(self.envs.action_masks()[list(self._get_indices(indices))])
        self._require_everyone(indices)
        result = getattr(self.envs, method_name)(*args, **kwargs)
        return [result for _ in self._get_indices(indices)]

    def _require_everyone(self, indices: VecEnvIndices) -> None:
        if len(set(self._get_indices(indices))) < self.num_envs:
            raise InputError("the batched env is one object: `indices` cannot pick some players")

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class OracleVecEnv(BatchedVecEnv):
    """The adapter as the built-in oracles use it, with a behaviour policy and action masking."""

    def __init__(
        self, envs: VectorEnv, centre_rewards: bool, behaviour: BehaviourPolicy | None
    ) -> None:
        super().__init__(envs, centre_rewards)
        self._behaviour = behaviour

    def step_async(self, actions: np.ndarray) -> None:
        # SB3 stores this same array afterwards, so its buffer gets the actions really taken.
        envs = self.envs
        if self._behaviour:
            self._behaviour.act(envs.time, envs.current_states(), actions, envs.np_random)
        if envs.task.is_masked:  # a network never picks a forbidden action, but exploration does
            actions[:] = envs.task.resample_forbidden(
                envs.time, envs.current_states(), actions, envs.np_random
            )
        super().step_async(actions)
