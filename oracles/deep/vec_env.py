"""The batched env as a Stable-Baselines3 `VecEnv`."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from mfg_envs.envs.batched import MeanFieldVectorEnv
from mfg_envs.envs.observations import Observations
from mfg_envs.inputs.checks import InputError

# Keeps returns of a few dozen steps near one, where a fresh network's outputs are.
_CONTRAST = 0.1


class BatchedVecEnv(VecEnv):
    """Steps a `MeanFieldVectorEnv` with no loop over envs, and restarts it at the horizon.

    With `centre_rewards`, the learner's reward is shifted and scaled in ways that leave the best
    policy as it is. The reward for being in a state is paid one step early, to the action that
    led there; the crowd's mean reward at that time is taken off; and the result is scaled by
    the typical difference that a choice makes. Episode returns are reported in true rewards.
    """

    def __init__(
        self, envs: MeanFieldVectorEnv, centre_rewards: bool, shared_stream: bool = False
    ) -> None:
        """`shared_stream` seeds the env as SB3 seeds its action space, as recipe 1 did."""
        self.envs, self._shared_stream = envs, shared_stream
        self._centre_rewards = centre_rewards
        self._returns = np.zeros(envs.num_envs)
        self._no_infos: list[dict[str, Any]] = [{} for _ in range(envs.num_envs)]
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def reset(self) -> Observations:
        seed = self._seeds[0]
        if self._shared_stream and seed is not None:
            self.envs.np_random, seed = np.random.default_rng(seed), None
        observations, self._info = self.envs.reset(seed=seed, options=self._options[0])
        self._reset_seeds()
        self._reset_options()
        self._returns[:] = 0
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        t, before = int(self._info["time"][0]), self._info["state"]
        observations, rewards, ended, _, self._info = self.envs.step(self._actions)
        self._returns += rewards
        if self._centre_rewards:
            known = self.envs._task.state_rewards
            shift = known.centred[t + 1, self._info["state"]] - known.centred[t, before]
            rewards = (rewards - known.level[t] + shift) * (_CONTRAST / known.contrast)
        infos = self._no_infos
        if ended[0]:
            infos = [
                {"episode": {"r": total, "l": t + 1}, "terminal_observation": last}
                for total, last in zip(self._returns.tolist(), observations, strict=True)
            ]
            observations = self.reset()
        return observations, rewards.astype(np.float32), ended, infos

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
        self._require_everyone(indices)
        result = getattr(self.envs, method_name)(*args, **kwargs)
        return [result for _ in self._get_indices(indices)]

    def _require_everyone(self, indices: VecEnvIndices) -> None:
        if len(set(self._get_indices(indices))) < self.num_envs:
            raise InputError("the batched env is one object: `indices` cannot pick some players")

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
