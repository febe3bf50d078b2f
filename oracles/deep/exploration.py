"""Exploration for on-policy learners with continuous actions, which run from -1 to 1.

Mirrored sampling (Brockhoff et al., 2010): players come in pairs, who share their start and the
game's random numbers, and whose action noise has opposite signs. Half the difference of their
advantages is then free of most luck, so the noise can be very small.

The noise is annealed. It falls geometrically within a round of training, and each round begins with
less than the one before. So early rounds find distant goals, and late ones give fine control.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.distributions import DiagGaussianDistribution

from mfg_envs.inputs.checks import Floats

# The standard deviation at the start of round k is max(_WIDEST * _DECAY**k, _NARROWEST).
_WIDEST = 1.0
_DECAY = 0.7
_NARROWEST = 0.01
_LEFT = 0.3  # the share of that value which is left at the round's end
_FULL_RATE_NOISE = 0.1  # below this, the learning rate falls in proportion to the noise


def _outward(one: Floats, other: Floats) -> Floats:
    """Return 1 where both actions pass a bound and `one` passes it further, and -1 if `other` does.

    Both are then clipped to the same action, so no advantage would ever lead the policy back.
    """
    are_beyond = (np.minimum(one, other) > 1) | (np.maximum(one, other) < -1)
    return (are_beyond * np.sign(np.abs(one) - np.abs(other))).mean(axis=-1)


class _MirroredGaussian(DiagGaussianDistribution):
    def sample(self) -> torch.Tensor:
        mean = self.distribution.mean
        noise = torch.randn_like(mean[: math.ceil(len(mean) / 2)])
        return mean + self.distribution.stddev * torch.cat([noise, -noise])[: len(mean)]


class MirroredExploration(BaseCallback):
    """Takes over the exploration of `model` in a particle game's `task`, for a round of `steps`.

    Args:
        earlier: The number of rounds for which its networks have trained already.
    """

    def __init__(self, model: Any, task: Any, steps: int, earlier: int) -> None:
        super().__init__()
        self._policy = model.policy
        self._policy.action_dist = _MirroredGaussian(len(self._policy.log_std))
        # The noise is no longer learned. TRPO differentiates by every parameter, even a frozen one.
        log_std = self._policy.log_std.detach()
        del self._policy.log_std
        self._policy.register_buffer("log_std", log_std)
        task.pair_players()
        self._steps = steps
        self._first_noise = max(_WIDEST * _DECAY**earlier, _NARROWEST)

    def slowed(self, schedule: Callable[[float], float]) -> Callable[[float], float]:
        """Return a learning rate whose steps stay small beside the noise."""
        # A saved model holds this closure, so it must not hold `self`.
        first = self._first_noise / _FULL_RATE_NOISE
        left = _LEFT
        return lambda remaining: schedule(remaining) * min(first * left ** (1 - remaining), 1.0)

    def _on_rollout_start(self) -> None:
        noise = self._first_noise * _LEFT ** (self.model.num_timesteps / self._steps)
        self._policy.log_std.fill_(math.log(noise))

    def _on_step(self) -> bool:
        return True

    def _on_rollout_end(self) -> None:
        buffer = self.model.rollout_buffer  # type: ignore[attr-defined]
        pairs = buffer.n_envs // 2
        difference = (buffer.advantages[:, :pairs] - buffer.advantages[:, -pairs:]) / 2
        typical = difference.std() or 1.0
        difference -= typical * _outward(buffer.actions[:, :pairs], buffer.actions[:, -pairs:])
        buffer.advantages[:] = 0  # an unpaired player trains the critic alone
        buffer.advantages[:, :pairs] = difference
        buffer.advantages[:, -pairs:] = -difference
