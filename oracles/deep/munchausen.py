"""Deep Munchausen online mirror descent (Laurière et al., 2022), on Stable-Baselines3's DQN.

Online mirror descent plays the softmax of the sum of all earlier Q-functions. The Munchausen trick
(Vieillard et al., 2020) keeps that sum in one network. With p the policy of the round before, and
tau the temperature, the target for Q(x, a) is

    r + alpha tau log p(a | x) + gamma sum_b p(b | x') (Q(x', b) - tau log p(b | x')).

The round's new policy is softmax(Q / tau).
"""

import copy
import math
from typing import Any, ClassVar, Self

import numpy as np
import torch
from gymnasium.spaces import Discrete
from stable_baselines3 import DQN
from stable_baselines3.common.distributions import CategoricalDistribution
from stable_baselines3.dqn.policies import DQNPolicy, MultiInputPolicy

from mfg_envs.validation import InputError

_LEAST_LOG_PROBABILITY = math.log(1e-6)  # as in OpenSpiel


class BoltzmannPolicy(DQNPolicy):
    """Draws actions from softmax(Q / temperature). Before training, that is uniform."""

    def __init__(self, *args: Any, temperature: float = 1.0, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.temperature = temperature
        for network in (self.q_net, self.q_net_target):
            for parameter in network.q_net[-1].parameters():
                torch.nn.init.zeros_(parameter)

    def get_distribution(self, observations: Any) -> CategoricalDistribution:
        """Return the distribution of the actions, as an actor-critic policy does."""
        logits = self.q_net(observations) / self.temperature
        return CategoricalDistribution(logits.shape[-1]).proba_distribution(logits)

    def _predict(self, obs: Any, deterministic: bool = True) -> torch.Tensor:
        return self.get_distribution(obs).get_actions(deterministic)


class MultiInputBoltzmannPolicy(BoltzmannPolicy, MultiInputPolicy):
    """The same for observations that are dicts."""


class MunchausenDQN(DQN):
    """Each call of `learn` is one step of mirror descent, from the policy that it begins with."""

    policy_aliases: ClassVar = {
        "MlpPolicy": BoltzmannPolicy,
        "MultiInputPolicy": MultiInputBoltzmannPolicy,
    }
    policy: BoltzmannPolicy

    def __init__(self, *args: Any, temperature: float, alpha: float, **kwargs: Any) -> None:
        if not isinstance(space := kwargs["env"].action_space, Discrete):
            kind = type(space).__name__
            raise InputError(f"munchausen needs a Discrete action space, and not a {kind}")
        kwargs["policy_kwargs"] = (kwargs.get("policy_kwargs") or {}) | {"temperature": temperature}
        super().__init__(*args, **kwargs)
        self.alpha = alpha

    def learn(self, *args: Any, **kwargs: Any) -> Self:
        self._previous = copy.deepcopy(self.q_net).eval()
        return super().learn(*args, **kwargs)

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_previous"]

    def _previous_log_probabilities(self, observations: Any) -> torch.Tensor:
        return (self._previous(observations) / self.policy.temperature).log_softmax(dim=1)

    @torch.no_grad()
    def targets(self, batch: Any) -> torch.Tensor:
        """Return the regression targets (n, 1) for a batch of the replay buffer."""
        temperature = self.policy.temperature
        taken = self._previous_log_probabilities(batch.observations).gather(1, batch.actions.long())
        bonus = self.alpha * temperature * taken.clamp(min=_LEAST_LOG_PROBABILITY)
        following = self._previous_log_probabilities(batch.next_observations)
        penalties = temperature * following.clamp(min=_LEAST_LOG_PROBABILITY)
        soft_values = self.q_net_target(batch.next_observations) - penalties
        next_value = (following.exp() * soft_values).sum(dim=1, keepdim=True)
        return batch.rewards + bonus + (1 - batch.dones) * self.gamma * next_value

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        self.policy.set_training_mode(True)
        optimizer = self.policy.optimizer
        self._update_learning_rate(optimizer)
        buffer: Any = self.replay_buffer
        losses = []
        for _ in range(gradient_steps):
            batch = buffer.sample(batch_size)
            values = self.q_net(batch.observations).gather(1, batch.actions.long())
            loss = torch.nn.functional.smooth_l1_loss(values, self.targets(batch))
            optimizer.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(self.policy.parameters(), self.max_grad_norm)
            optimizer.step()
            losses.append(loss.item())
        self._n_updates += gradient_steps
        self.logger.record("train/loss", np.mean(losses))
