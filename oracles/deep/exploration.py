"""Exploration for on-policy learners with continuous actions, which run from -1 to 1.

Mirrored sampling (Brockhoff et al., 2010): players come in pairs, who share their start and the
game's random numbers, and whose action noise has opposite signs. Half the difference of their
advantages is then free of most luck, so the noise can be very small.

The noise is annealed within a best response. The next one starts with noise in proportion to how
far this one moved the policy, as in the step-size control of evolution strategies. It always
stays wide enough to reach the actions that the population takes.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.distributions import DiagGaussianDistribution

from mfg_envs.envs.batched import MeanFieldVectorEnv
from mfg_envs.envs.task import States, Task
from mfg_envs.inputs.checks import Floats
from oracles.deep.scaling import ScaledVecEnv

# Standard deviations at the start of a best response.
_WIDEST = 1.0
_NARROWEST = 0.02
# The share of that which is left at its end.
_LEFT_FROM_COLD = 0.05
_LEFT_FROM_WARM = 0.3
_NOISE_PER_MOVE = 0.5
_FARTHEST_REACH = 0.5  # toward the population's actions
_FULL_RATE_NOISE = 0.15  # below this, the learning rate falls in proportion to the noise
_PROBED = 1000  # observations on which the policy's move is measured


class _PairedTask:
    """A task in which player k of the second half shares the luck of player k of the first."""

    def __init__(self, task: Task) -> None:
        self._task = task

    def __getattr__(self, name: str) -> Any:
        return getattr(self._task, name)

    def start(self, players: int, rng: np.random.Generator) -> States:
        half = self._task.start(math.ceil(players / 2), rng)
        return np.concatenate([half, half])[:players]

    def step(
        self, t: int, states: States, actions: Any, rng: np.random.Generator
    ) -> tuple[States, Floats]:
        players = len(states)
        half = math.ceil(players / 2)
        before = rng.bit_generator.state
        outcomes = []
        # With an odd number of players, the unpaired one fills the second batch too.
        for rows in (np.arange(half), np.r_[half:players, half - 1][:half]):
            rng.bit_generator.state = before
            outcomes.append(self._task.step(t, states[rows], actions[rows], rng))
        next_states, rewards = zip(*outcomes, strict=True)
        return np.concatenate(next_states)[:players], np.concatenate(rewards)[:players]


class _MirroredGaussian(DiagGaussianDistribution):
    def sample(self) -> torch.Tensor:
        mean = self.distribution.mean
        noise = torch.randn_like(mean[: math.ceil(len(mean) / 2)])
        return mean + self.distribution.stddev * torch.cat([noise, -noise])[: len(mean)]


class MirroredExploration(BaseCallback):
    """Takes over the exploration of `model` in `envs`, for one best response of `steps`.

    Args:
        noise: The `next_noise` of the response that the model was warm-started from, if any.
    """

    def __init__(
        self, model: Any, envs: MeanFieldVectorEnv, steps: int, noise: Floats | None
    ) -> None:
        super().__init__()
        self._policy = model.policy
        self._policy.action_dist = _MirroredGaussian(len(self._policy.log_std))
        self._policy.log_std.requires_grad_(False)
        envs.task = _PairedTask(envs.task)  # type: ignore[assignment]
        self._steps = steps
        self._first = np.full(len(self._policy.log_std), _WIDEST)
        self._reach = np.zeros_like(self._first)
        if noise is not None:
            self._first = noise
            self._reach = self._distance_to_population(model.env, envs.task)
        self._left = _LEFT_FROM_COLD if noise is None else _LEFT_FROM_WARM
        self._probe: tuple[torch.Tensor, Floats] | None = None  # observations, and first actions
        self._has_mattered = False  # whether the noise ever changed a reward

    def _distance_to_population(self, env: ScaledVecEnv, task: Any) -> Floats:
        """Return the root-mean-square gap from the greedy actions to the population's."""
        observations, actions = task.sample_steps(math.ceil(_PROBED / task.horizon))
        inputs = torch.as_tensor(env.standardise(observations), device=self._policy.device)
        gaps = self._greedy_actions(inputs) - env.in_learner_units(actions)
        return np.sqrt((gaps**2).mean(axis=0)).clip(max=_FARTHEST_REACH)

    def slowed(self, schedule: Callable[[float], float]) -> Callable[[float], float]:
        """Return a learning rate whose steps stay small beside the noise."""
        first = float(self._first.mean()) / _FULL_RATE_NOISE
        reach = float(self._reach.mean()) / _FULL_RATE_NOISE
        left = self._left  # a saved model holds the closure, so that must not hold `self`

        def learning_rate(remaining: float) -> float:
            return schedule(remaining) * min(max(first * left ** (1 - remaining), reach), 1.0)

        return learning_rate

    def _on_rollout_start(self) -> None:
        noise = self._first * self._left ** (self.model.num_timesteps / self._steps)
        self._policy.log_std.data.copy_(torch.as_tensor(np.log(np.maximum(noise, self._reach))))

    def _on_step(self) -> bool:
        return True

    def _on_rollout_end(self) -> None:
        buffer = self.model.rollout_buffer  # type: ignore[attr-defined]
        if self._probe is None:
            seen = buffer.observations.reshape(-1, buffer.observations.shape[-1])
            probed = torch.tensor(seen[:: math.ceil(len(seen) / _PROBED)], device=self.model.device)
            self._probe = probed, self._greedy_actions(probed)
        pairs = buffer.n_envs // 2
        self._has_mattered |= (buffer.rewards[:, :pairs] != buffer.rewards[:, -pairs:]).any()
        difference = (buffer.advantages[:, :pairs] - buffer.advantages[:, -pairs:]) / 2
        buffer.advantages[:] = 0  # an unpaired player trains the critic alone
        buffer.advantages[:, :pairs] = difference
        buffer.advantages[:, -pairs:] = -difference

    def _greedy_actions(self, observations: torch.Tensor) -> Floats:
        with torch.no_grad():
            means = self._policy.get_distribution(observations).mode()
        return means.clamp(-1, 1).cpu().numpy().astype(float)

    def next_noise(self) -> Floats:
        """Return the standard deviation of each coordinate, for the next response to start with."""
        if self._probe is None:
            return self._first
        if not self._has_mattered:
            return np.full_like(self._first, _WIDEST)
        observations, before = self._probe
        moved = np.sqrt(((self._greedy_actions(observations) - before) ** 2).mean(axis=0))
        least = np.maximum(_LEFT_FROM_WARM * self._first, _NARROWEST)
        return np.maximum(_NOISE_PER_MOVE * moved, least)
