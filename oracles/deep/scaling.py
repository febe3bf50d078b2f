"""The units that a learner works in, in a particle game.

Observations are standardised with the mean field's statistics, as by a `VecNormalize` that no
longer trains. Continuous actions run from -1 to 1, as under Gymnasium's `RescaleAction`.
"""

from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from mfg_envs.envs.particle_task import FLOAT32_MAX, ParticleTask
from mfg_envs.envs.task import Observations
from mfg_envs.inputs.checks import Floats
from mfg_envs.particles.bounds import inner_bounds

_SIGNAL_NOISES = 10  # the least scale of a signal, as a multiple of its noise


def observation_statistics(task: ParticleTask) -> dict[str, Floats]:
    """Return the `shift` and `scale` that standardise the game's features, but not the time."""
    clock = len(task.rules.time_features(0))
    features = np.concatenate(task.sample_observations(2000))[:, :-clock]
    mean = features.mean(axis=0)
    extent = np.ptp(features, axis=0)
    # A feature that seldom varies, such as one place's indicator, must not blow up.
    scale = np.maximum(features.std(axis=0), extent / 4)
    is_constant = extent <= 1e-12 * np.abs(mean)
    scale[is_constant] = np.maximum(np.abs(mean[is_constant]), 1)
    # Nor may a signal that varies less than its own sampling noise.
    noise = _SIGNAL_NOISES * task.frozen.signal_noise(task.horizon // 2)
    scale = np.maximum(scale, np.pad(noise, (len(scale) - len(noise), 0)))
    time = (0, clock)
    return {"shift": np.pad(mean, time), "scale": np.pad(scale, time, constant_values=1)}


class ScaledVecEnv(VecEnvWrapper):
    """Wraps an env so that its observations and actions are in the learner's units."""

    def __init__(self, env: VecEnv, statistics: dict[str, Floats]) -> None:
        self._statistics = statistics
        self._bounds = None
        action_space = None
        if isinstance(env.action_space, spaces.Box):
            self._bounds = inner_bounds(env.action_space)
            action_space = spaces.Box(-1, 1, env.action_space.shape or (1,))  # SB3 needs an axis
        observation_space = spaces.Box(-FLOAT32_MAX, FLOAT32_MAX, statistics["shift"].shape)
        super().__init__(env, observation_space, action_space)

    def standardise(self, observations: Any) -> Observations:
        """Convert the wrapped env's `observations` to those that the learner sees."""
        centred = observations - self._statistics["shift"]
        return (centred / self._statistics["scale"]).astype(np.float32)

    def in_game_units(self, actions: np.ndarray) -> np.ndarray:
        """Convert the learner's `actions` to those that the wrapped env takes."""
        if self._bounds is None:
            return actions
        low, high = self._bounds
        fractions = (actions.astype(float).reshape(len(actions), -1) + 1) / 2
        return (low + fractions * (high - low)).reshape(-1, *self.venv.action_space.shape or ())

    def in_learner_units(self, actions: np.ndarray) -> Floats:
        """The inverse of `in_game_units`, for continuous actions."""
        assert self._bounds is not None
        low, high = self._bounds
        widths = np.where(high > low, high - low, 1)
        return 2 * (actions.reshape(len(actions), -1) - low) / widths - 1

    def reset(self) -> Observations:
        return self.standardise(self.venv.reset())

    def step_async(self, actions: np.ndarray) -> None:
        if not np.isfinite(actions).all():
            raise ValueError("an action is nan")  # which the oracle reports as divergence
        self.venv.step_async(self.in_game_units(actions))

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        for k in np.flatnonzero(dones).tolist():
            infos[k]["terminal_observation"] = self.standardise(infos[k]["terminal_observation"])
        return self.standardise(observations), rewards, dones, infos
