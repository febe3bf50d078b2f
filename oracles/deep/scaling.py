"""The units that a learner works in, in a particle game.

Observations are standardised with the frozen crowd's statistics, as a `VecNormalize` that no longer
trains would do. Continuous actions run from -1 to 1, as under Gymnasium's `RescaleAction`.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecNormalize
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from mfg_envs.envs.particle_task import ParticleTask
from mfg_envs.envs.task import Observations
from mfg_envs.inputs.checks import Floats
from mfg_envs.particles.bounds import inner_bounds

_PLAYERS = 2000
_LARGEST = float(np.finfo(np.float32).max)


@dataclass(frozen=True)
class Scaling:
    """The learner sees `(observation - shift) / scale`."""

    shift: Floats
    scale: Floats

    @classmethod
    def of_crowd(cls, task: ParticleTask) -> Self:
        """From the game's features over the frozen crowd. The time is left as it is."""
        rules = task.rules
        crowd = task.crowd.played.thinned(_PLAYERS).states[task.population]
        features = np.concatenate(
            [rules.features(t, states, task.population) for t, states in enumerate(crowd)]
        )
        mean = features.mean(axis=0)
        extent = np.ptp(features, axis=0)
        # A feature that the crowd seldom varies, such as one place's indicator, must not blow up.
        scale = np.maximum(features.std(axis=0), extent / 4)
        is_constant = extent <= 1e-12 * np.abs(mean)
        scale[is_constant] = np.maximum(np.abs(mean[is_constant]), 1)
        time = (0, len(rules.time_features(0)))
        return cls(np.pad(mean, time), np.pad(scale, time, constant_values=1))

    def __call__(self, observations: Any) -> Observations:
        return ((observations - self.shift) / self.scale).astype(np.float32)


class ScaledVecEnv(VecEnvWrapper):
    """An env in the learner's units."""

    def __init__(self, env: VecEnv, scaling: Scaling) -> None:
        self.scaling = scaling
        self._bounds = None
        action_space = None
        if isinstance(env.action_space, spaces.Box):
            self._bounds = inner_bounds(env.action_space)
            action_space = spaces.Box(-1, 1, env.action_space.shape or (1,))  # SB3 needs an axis
        observation_space = spaces.Box(-_LARGEST, _LARGEST, scaling.shift.shape)
        super().__init__(env, observation_space, action_space)

    def in_game_units(self, actions: np.ndarray) -> np.ndarray:
        """The learner's `actions`, as the wrapped env takes them."""
        if self._bounds is None:
            return actions
        low, high = self._bounds
        shares = (actions.astype(float).reshape(len(actions), -1) + 1) / 2
        return (low + shares * (high - low)).reshape(-1, *self.venv.action_space.shape or ())

    def reset(self) -> Observations:
        return self.scaling(self.venv.reset())

    def step_async(self, actions: np.ndarray) -> None:
        if not np.isfinite(actions).all():
            raise ValueError("an action is nan")  # which the oracle reports as divergence
        self.venv.step_async(self.in_game_units(actions))

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = self.venv.step_wait()
        for k in np.flatnonzero(ended).tolist():
            infos[k]["terminal_observation"] = self.scaling(infos[k]["terminal_observation"])
        return self.scaling(observations), rewards, ended, infos

    def save_scaling(self, model_path: Path) -> None:
        """Write `NAME-vecnormalize.pkl` beside the model `NAME.zip`, for `VecNormalize.load`."""
        normaliser = VecNormalize(
            self.venv, training=False, norm_reward=False, clip_obs=np.inf, epsilon=0.0
        )
        normaliser.observation_space = self.observation_space  # a loaded model checks both
        normaliser.action_space = self.action_space
        statistics: Any = normaliser.obs_rms
        statistics.mean = self.scaling.shift.astype(float)
        statistics.var = self.scaling.scale.astype(float) ** 2
        normaliser.save(str(model_path.with_name(f"{model_path.stem}-vecnormalize.pkl")))
