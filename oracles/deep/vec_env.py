"""The batched env as a Stable-Baselines3 `VecEnv`, and the units that a learner works in.

In a particle game, observations are standardised as by a `VecNormalize` that no longer trains. In
any simulator, continuous actions run from -1 to 1, as under Gymnasium's `RescaleAction`.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorEnv
from stable_baselines3.common import vec_env
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecNormalize
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from mfg_envs.core.spaces import Batch, Spaces, take
from mfg_envs.core.task import resample_forbidden
from mfg_envs.envs import BatchedEnv
from mfg_envs.particles.frozen import FLOAT32_MAX
from mfg_envs.particles.task import ParticleTask
from mfg_envs.validation import Floats, InputError, validate
from oracles.deep.defaults import is_off_policy
from oracles.deep.hyperparameters import Algorithm
from oracles.deep.networks import with_mixin

DEFAULT_SHARE = 0.7  # of the players in the batched env
_ZIPF_EXPONENT = 1.7
_EPSILON = 0.1  # the probability of a uniformly random action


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
        self.centre_rewards = validate(centre_rewards, bool, "centre_rewards")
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
        if self.centre_rewards:
            next_states = self.envs.current_states()
            learner_rewards = self.envs.task.shaped_rewards(t, states, next_states, rewards)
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
            if isinstance(self.action_space, spaces.MultiDiscrete) and not self.envs.task.is_masked:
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

    followers = 0  # how many players, from the first, act by the behaviour policy
    _repeat_rate: Callable[[], float] | None = None

    def follow_crowd(self, algorithm: Algorithm, share: float | None, default: float) -> None:
        """Let a `share` of the players act by the population's policy, with epsilon noise.

        An epsilon-greedy learner keeps to one of several equally good routes. It then misjudges the
        values of the others, although soft strategies depend on just those values.

        If `share` is None, the `default` applies wherever a behaviour policy is possible.
        """
        policy = self.envs.task.population_policy() if is_off_policy(algorithm) else None
        if share and policy is None:
            raise InputError(
                "follow_crowd needs an off-policy oracle such as dqn, a tabular game, and a "
                "MeanField, which has the crowd's actions"
            )
        followers = int(self.num_envs * (default if share is None else share))
        if share and not followers:
            raise InputError(f"follow_crowd is {share}, which is none of the {self.num_envs} envs")
        if followers and policy is not None:
            self.followers = followers
            probabilities = (1 - _EPSILON) * policy + _EPSILON / policy.shape[-1]
            self._cdf = np.cumsum(probabilities[..., :-1], axis=-1)

    def repeat_random_actions(self, rate: Callable[[], float]) -> None:
        """Explore as ez-greedy does (Dabney et al., 2021), beside the algorithm's own exploration.

        At this `rate`, a player begins to repeat a random action for a Zipf-distributed time.
        """
        self._repeat_rate = rate
        self._repeats_left = np.zeros(self.num_envs, dtype=int)
        self._repeated = np.zeros(self.num_envs, dtype=int)

    def _repeat(self, actions: np.ndarray, rate: float) -> None:
        rng = self.envs.np_random
        self._repeats_left[self.envs.time == 0] = 0
        begins = (self._repeats_left <= 0) & (rng.random(self.num_envs) < rate)
        self._repeats_left[begins] = rng.zipf(_ZIPF_EXPONENT, begins.sum())
        self._repeated[begins] = rng.integers(self.envs.single_action_space.n, size=begins.sum())
        actions[:] = np.where(self._repeats_left > 0, self._repeated, actions)
        self._repeats_left -= 1

    def step_async(self, actions: np.ndarray) -> None:
        # SB3 stores this same array afterwards, so its buffer gets the actions really taken.
        envs = self.envs
        if followers := self.followers:  # inverse transform sampling
            cdf = self._cdf[envs.time % len(self._cdf), envs.current_states()[:followers]]
            actions[:followers] = (cdf <= envs.np_random.random((followers, 1))).sum(axis=-1)
        if self._repeat_rate:
            self._repeat(actions, self._repeat_rate())
        # A network never picks a forbidden action, but the exploration of DQN and its like does.
        if envs.task.is_masked and isinstance(self.action_space, spaces.Discrete):
            actions[:] = resample_forbidden(envs.action_masks(), actions, envs.np_random)
        super().step_async(actions)


_SIGNAL_NOISES = 10  # the least scale of a signal, as a multiple of its noise


def observation_statistics(task: ParticleTask) -> tuple[Floats, Floats]:
    """Return the shift and the scale that standardise features and signals, but not the time."""
    fields = task.checked_game.fields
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
    def of(cls, wrapper: VecNormalize | None) -> Self:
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

    def with_actions_of(self, game: Spaces) -> Self:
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

    def wrap_eval_env(self, env: VecEnv) -> Self:
        """Wrap a user's env of the game in the same way."""
        normaliser = vec_env.unwrap_vec_normalize(env)
        if self._scaling.shift is not None and normaliser is not None and normaliser.norm_obs:
            raise InputError(
                "give EvalCallback an env without VecNormalize: the oracle scales it as it does "
                "the training env"
            )
        return type(self)(env, self._scaling)

    def save_model(self, model: BaseAlgorithm, *args: Any, **kwargs: Any) -> None:
        """Save a `model` that trains here as one that acts in the game's own env."""
        saved = copy.copy(model)
        del saved.save  # which is this method
        statistics = None
        if self._scaling.shift is not None:
            statistics = np.array([self._scaling.shift, self._scaling.scale])
            saved.observation_space = self.venv.observation_space
        if statistics is not None or self._scaling.low is not None:
            saved.action_space = self.venv.action_space
            saved.policy_class = with_mixin("Scaled", model.policy_class)
            saved.policy_kwargs = model.policy_kwargs | {"statistics": statistics}
        saved.save(*args, **kwargs)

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
