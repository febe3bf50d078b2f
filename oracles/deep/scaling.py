"""The units that a learner works in, in a game that is given as a simulator.

Observations are standardised with the mean field's statistics, as by a `VecNormalize` that no
longer trains. Continuous actions run from -1 to 1, as under Gymnasium's `RescaleAction`.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecNormalize
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from mfg_envs.envs.particle_task import ParticleTask
from mfg_envs.inputs.checks import Floats, InputError
from mfg_envs.particles.frozen import FLOAT32_MAX
from mfg_envs.particles.spaces import Batch, Spaces

_SIGNAL_NOISES = 10  # the least scale of a signal, as a multiple of its noise


def observation_statistics(task: ParticleTask) -> tuple[Floats, Floats]:
    """Return the shift and the scale that standardise features and signals, but not the time."""
    fields = task.rules.fields
    observations = np.concatenate(task.frozen.sample(task.population, 2000)[0])
    shift = observations.mean(axis=0)
    extent = np.ptp(observations, axis=0)
    # A feature that seldom varies, such as one place's indicator, must not blow up.
    scale = np.maximum(observations.std(axis=0), extent / 4)
    is_constant = extent <= 1e-12 * np.abs(shift)
    scale[is_constant] = np.maximum(np.abs(shift[is_constant]), 1)
    # Nor may a signal that varies less than its own sampling noise.
    noise = _SIGNAL_NOISES * task.frozen.signal_noise(task.horizon // 2)
    scale[fields.signals] = np.maximum(scale[fields.signals], noise)
    shift[fields.time] = 0
    scale[fields.time] = 1
    return shift, scale


@dataclass(frozen=True)
class Scaling:
    """Converts between the game's units and a learner's.

    Attributes:
        shift, scale, limit: the learner sees `(observation - shift) / scale`, clipped at `limit`.
            Without a shift, it sees the observation as it is.
        low, high: the game's actions that the learner's -1 and 1 stand for, if they are rescaled.
    """

    shift: Floats | None = None
    scale: Floats | None = None
    limit: float = np.inf
    low: Floats | None = None
    high: Floats | None = None

    @classmethod
    def of(cls, wrapper: VecNormalize | None) -> "Scaling":
        """Return the scaling of a user's `VecNormalize`, if there is one."""
        if wrapper is None or not wrapper.norm_obs:
            return cls()
        statistics: Any = wrapper.obs_rms
        if isinstance(statistics, dict):
            raise InputError(
                "VecNormalize cannot be copied for Dict observations: set norm_obs=False"
            )
        deviation = np.sqrt(statistics.var + wrapper.epsilon)
        return cls(statistics.mean.copy(), deviation, wrapper.clip_obs)

    def with_actions_of(self, game: Spaces) -> "Scaling":
        """Return the scaling that also rescales the game's actions, if they are continuous."""
        if game.is_discrete:
            return self
        low, high = np.reshape([game.low, game.high], (2, *game.action_shape))
        return replace(self, low=np.array(low), high=np.array(high))

    def standardise(self, observations: Batch) -> Batch:
        """Convert the env's `observations` to those that the learner sees."""
        if self.shift is None:
            return observations
        seen = ((observations - self.shift) / self.scale).astype(np.float32)
        return seen if self.limit == np.inf else seen.clip(-self.limit, self.limit)

    def in_game_units(self, actions: np.ndarray) -> np.ndarray:
        """Convert the learner's `actions`, of one player or of many, to the env's."""
        if self.low is None or self.high is None:
            return actions
        batch = actions.shape[: actions.ndim - max(self.low.ndim, 1)]
        fractions = (actions.astype(float).reshape(*batch, *self.low.shape) + 1) / 2
        return self.low + fractions * (self.high - self.low)


class NanActionError(ValueError):
    """The learner has diverged."""


class ScaledVecEnv(VecEnvWrapper):
    """Wraps an env so that its observations and actions are in the learner's units."""

    def __init__(self, env: VecEnv, scaling: Scaling) -> None:
        self._scaling = scaling
        action_space = None
        if isinstance(env.action_space, spaces.Box):
            action_space = spaces.Box(-1, 1, env.action_space.shape or (1,))  # SB3 needs an axis
        observation_space = None
        if scaling.shift is not None:
            observation_space = spaces.Box(-FLOAT32_MAX, FLOAT32_MAX, scaling.shift.shape)
        super().__init__(env, observation_space, action_space)

    def reset(self) -> Batch:
        return self._scaling.standardise(self.venv.reset())

    def step_async(self, actions: np.ndarray) -> None:
        if not np.isfinite(actions).all():
            raise NanActionError
        self.venv.step_async(self._scaling.in_game_units(actions))

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        standardise = self._scaling.standardise
        for k in np.flatnonzero(dones).tolist():
            infos[k]["terminal_observation"] = standardise(infos[k]["terminal_observation"])
        return standardise(observations), rewards, dones, infos
