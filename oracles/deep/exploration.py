"""Exploration for on-policy learners with continuous actions, which run from -1 to 1.

Mirrored sampling (Brockhoff et al., 2010): players come in pairs, who share their start and the
game's random numbers, and whose action noise has opposite signs. Half the difference of their
advantages is then free of most luck, so the noise can be very small.

Mirroring halves the number of directions that are tried. So it is used only for fine control, once
best responses are near what the population does or get no weight, and with wide noise where
rewards are sparse.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.distributions import DiagGaussianDistribution

from mfg_envs.envs.particle_task import ParticleTask
from mfg_envs.envs.task import Task
from mfg_envs.inputs.checks import Floats
from mfg_envs.particles.scenarios import PlayerStates
from mfg_envs.particles.strategy import Policy
from oracles.protocol import Arrays

# Standard deviations at the start of a best response.
_WIDEST = 1.0
_WIDEST_FINE = 0.3
_NARROWEST = 0.02
# The share of that which is left at its end.
_LEFT_FROM_WIDEST = 0.05
_LEFT = 0.3
_NEAR = 0.15  # a distance from the population's actions, below which mirroring takes over
_REJECTED = 0.02  # it also does if the meta-solver gave the last response less weight
_FULL_RATE_NOISE = 0.15  # below this, the learning rate falls in proportion to the noise
_PROBED = 1000  # steps on which the distance is measured
# Names among the arrays of a warm start.
_GAP = "population_gap"
_WAS_MIRRORED = "was_mirrored"
_WEIGHT = "weight_in_mixture"


def fine_noise(saved: Mapping[str, Floats]) -> Floats | None:
    """Return the noise for fine control, if what the last response `saved` calls for that.

    Wide noise biases a policy, so a response may stay far from the population and gain nothing.
    """
    gap = saved.get(_GAP)
    has_stalled = saved.get(_WEIGHT, 1) < _REJECTED and not saved.get(_WAS_MIRRORED)
    if gap is None or not (gap.mean() < _NEAR or has_stalled):
        return None
    return gap.clip(_NARROWEST, _WIDEST_FINE)


def with_weight(saved: Arrays, weight: float | None) -> Arrays:
    """Add a response's weight in the mixture to what it `saved`, if exploration goes by that."""
    return saved | {_WEIGHT: np.array(weight)} if _GAP in saved and weight is not None else saved


def next_state(policy: Policy, task: ParticleTask, is_mirrored: bool) -> Arrays:
    """Return the state of the exploration schedule, which the next response goes by.

    Its gap is the root-mean-square distance of the `policy`'s actions from the population's.
    """
    observations, actions = task.frozen.sample(task.population, math.ceil(_PROBED / task.horizon))
    greedy, _ = policy.predict(np.concatenate(observations[:-1]))
    differences = (greedy - np.concatenate(actions)).reshape(len(greedy), -1)
    gap = np.sqrt((differences**2).mean(axis=0)) * 2 / (task.rules.high - task.rules.low)
    return {_GAP: gap, _WAS_MIRRORED: np.array(is_mirrored)}


def has_sparse_rewards(task: ParticleTask) -> bool:
    """Return whether most of the population's players earn about the same, far below any best."""
    returns = task.frozen.scenarios.rewards[:, task.population].sum(axis=1)
    low, high = np.quantile(returns, [0.1, 0.9])
    return bool(high - low <= 0.1 * (returns.max() - low))


def _outward(one: Floats, other: Floats) -> Floats:
    """Return 1 where both actions pass a bound and `one` passes it further, and -1 if `other` does.

    Both are then clipped to the same action, so no advantage would ever lead the policy back.
    """
    are_beyond = (np.minimum(one, other) > 1) | (np.maximum(one, other) < -1)
    return (are_beyond * np.sign(np.abs(one) - np.abs(other))).mean(axis=-1)


class _PairedTask:
    """A task in which player k of the second half shares the luck of player k of the first."""

    def __init__(self, task: Task) -> None:
        self._task = task

    def __getattr__(self, name: str) -> Any:
        return getattr(self._task, name)

    def start(self, players: int, rng: np.random.Generator) -> PlayerStates:
        half = self._task.start(math.ceil(players / 2), rng)
        return half.followed_by(half)[:players]

    def step(
        self, t: int, states: PlayerStates, actions: np.ndarray, rng: np.random.Generator
    ) -> tuple[PlayerStates, Floats]:
        players = len(states)
        half = math.ceil(players / 2)
        before = rng.bit_generator.state
        outcomes = []
        # With an odd number of players, the unpaired one fills the second batch too.
        for rows in (np.arange(half), np.r_[half:players, half - 1][:half]):
            rng.bit_generator.state = before
            outcomes.append(self._task.step(t, states[rows], actions[rows], rng))
        (first, second), rewards = zip(*outcomes, strict=True)
        return first.followed_by(second)[:players], np.concatenate(rewards)[:players]


class _MirroredGaussian(DiagGaussianDistribution):
    def sample(self) -> torch.Tensor:
        mean = self.distribution.mean
        noise = torch.randn_like(mean[: math.ceil(len(mean) / 2)])
        return mean + self.distribution.stddev * torch.cat([noise, -noise])[: len(mean)]


class MirroredExploration(BaseCallback):
    """Takes over the exploration of `model` in `envs`, for one best response of `steps`.

    Args:
        noise: The first standard deviation, from `fine_noise`. With None, it starts very wide, so
            that a distant goal is found.

    Attributes:
        is_lost: Whether the noise is wide, and yet the two players of every pair earned the same.
    """

    def __init__(self, model: Any, envs: Any, steps: int, noise: Floats | None) -> None:
        super().__init__()
        self._policy = model.policy
        size = len(self._policy.log_std)
        self._policy.action_dist = _MirroredGaussian(size)
        # The noise is no longer learned. TRPO differentiates by every parameter, even a frozen one.
        log_std = self._policy.log_std.detach()
        del self._policy.log_std
        self._policy.register_buffer("log_std", log_std)
        envs.task = _PairedTask(envs.task)
        self._steps = steps
        self._first = np.full(size, _WIDEST) if noise is None else noise
        self._left = _LEFT_FROM_WIDEST if noise is None else _LEFT
        self.is_lost = noise is None

    def slowed(self, schedule: Callable[[float], float]) -> Callable[[float], float]:
        """Return a learning rate whose steps stay small beside the noise."""
        first = float(self._first.mean()) / _FULL_RATE_NOISE
        left = self._left  # a saved model holds this closure, so it must not hold `self`
        return lambda remaining: schedule(remaining) * min(first * left ** (1 - remaining), 1.0)

    def _on_rollout_start(self) -> None:
        noise = self._first * self._left ** (self.model.num_timesteps / self._steps)
        self._policy.log_std.data.copy_(torch.as_tensor(np.log(noise)))

    def _on_step(self) -> bool:
        return True

    def _on_rollout_end(self) -> None:
        buffer = self.model.rollout_buffer  # type: ignore[attr-defined]
        pairs = buffer.n_envs // 2
        self.is_lost &= np.array_equal(buffer.rewards[:, :pairs], buffer.rewards[:, -pairs:])
        difference = (buffer.advantages[:, :pairs] - buffer.advantages[:, -pairs:]) / 2
        typical = difference.std() or 1.0
        difference -= typical * _outward(buffer.actions[:, :pairs], buffer.actions[:, -pairs:])
        buffer.advantages[:] = 0  # an unpaired player trains the critic alone
        buffer.advantages[:, :pairs] = difference
        buffer.advantages[:, -pairs:] = -difference
