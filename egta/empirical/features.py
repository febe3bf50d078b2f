"""Feature expectations: a vector for each strategy, in which the mean field and utility are linear.

When transitions ignore the mean field, strategy k has a fixed occupancy measure d_k. Then the mean
field is mu = sum_k sigma_k d_k, and the utility is the inner product u(s_k, mu) = <d_k, r(mu)>.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mfg_envs import MeanField
from mfg_envs.inputs.checks import Floats
from mfg_envs.tabular.mean_field import DeferredMeanField
from mfg_envs.tabular.rules import CheckedGame
from mfg_envs.tabular.separable import RewardParts

# The slope of -log at an empty cell would hold a Newton step there to 1e-25.
_LEAST_MASS = 1e-12


@dataclass(frozen=True)
class Features(ABC):
    """What goes into a strategy's vector, which always ends with the distribution at time T."""

    rules: CheckedGame

    @property
    @abstractmethod
    def width(self) -> int:
        """The length of a vector."""

    @abstractmethod
    def vectors(self, states: Floats, policy: Floats) -> Floats:
        """(R, width), from the states (R, T+1, X) of several starts under one policy (T, X, A)."""

    @abstractmethod
    def states(self, vectors: Floats) -> Floats:
        """(..., T+1, X): the state distributions in `vectors` (..., width)."""

    @abstractmethod
    def mean_field(self, mixed: Floats, occupancy: Callable[[], Floats]) -> MeanField:
        """The mean field of `mixed` (N, width). `occupancy` serves if the vectors lack it."""

    @abstractmethod
    def _running_rewards(self, mean_field: MeanField) -> Floats:
        """(N, the width without the last distribution), discounted."""

    @abstractmethod
    def jacobian(self, vectors: list[Floats], mixed: Floats) -> Floats | None:
        """The utilities' Jacobian (K, K), or None if the game does not give its derivative.

        `vectors` has each population's columns. The final reward is left out.
        """

    def rewards(self, mean_field: MeanField) -> Floats:
        """(N, any): the discounted reward of each feature. Any later features pay nothing."""
        running = self._running_rewards(mean_field)
        if not self.rules.has_final_reward:
            return running
        final = self.rules.final_rewards(mean_field.states[:, -1])
        return np.hstack([running, self.rules.discounts[-1] * final])


class OccupancyFeatures(Features):
    """For any reward: the occupancy of each time, state and action."""

    @property
    def width(self) -> int:
        return (self.rules.horizon * self.rules.n_actions + 1) * self.rules.n_states

    def vectors(self, states: Floats, policy: Floats) -> Floats:
        occupancy = states[:, :-1, :, None] * policy
        return np.hstack([occupancy.reshape(len(states), -1), states[:, -1]])

    def _occupancy(self, vectors: Floats) -> Floats:
        shape = *vectors.shape[:-1], *self.rules.policy_shape[1:]
        return vectors[..., : -self.rules.n_states].reshape(shape)

    def states(self, vectors: Floats) -> Floats:
        last = vectors[..., None, -self.rules.n_states :]
        return np.concatenate([self._occupancy(vectors).sum(axis=-1), last], axis=-2)

    def mean_field(self, mixed: Floats, occupancy: object) -> MeanField:
        return MeanField(self.states(mixed), self._occupancy(mixed))

    def _discounted(self, rewards: Floats) -> Floats:
        """(N, T*X*A) from (N, T, X, A)."""
        return (rewards * self.rules.discounts[:-1, None, None]).reshape(len(rewards), -1)

    def _running_rewards(self, mean_field: MeanField) -> Floats:
        return self._discounted(self.rules.rewards(mean_field))

    def jacobian(self, vectors: list[Floats], mixed: Floats) -> Floats | None:
        occupancy = self._occupancy(mixed)
        columns = []
        for population, strategies in enumerate(vectors):
            for vector in strategies:
                direction = np.zeros_like(occupancy)
                direction[population] = self._occupancy(vector) - occupancy[population]
                change = np.empty(occupancy.shape)
                for t in range(self.rules.horizon):
                    slope = self.rules.reward_derivatives_at(t, occupancy[:, t], direction[:, t])
                    if slope is None:
                        return None
                    change[:, t] = slope
                pairs = zip(vectors, self._discounted(change), strict=True)
                columns.append(np.concatenate([v[:, : len(r)] @ r for v, r in pairs]))
        return np.stack(columns, axis=1)


@dataclass(frozen=True)
class StateFeatures(Features):
    """For a separable reward: the total of the action rewards, then the state distributions."""

    parts: RewardParts

    @property
    def width(self) -> int:
        return 1 + (self.rules.horizon + 1) * self.rules.n_states

    def vectors(self, states: Floats, policy: Floats) -> Floats:
        action_rewards = (policy @ self.parts.by_action) * self.rules.discounts[:-1, None]
        flat = states.reshape(len(states), -1)
        return np.column_stack([flat[:, : action_rewards.size] @ action_rewards.ravel(), flat])

    def states(self, vectors: Floats) -> Floats:
        return vectors[..., 1:].reshape(*vectors.shape[:-1], -1, self.rules.n_states)

    def mean_field(self, mixed: Floats, occupancy: Callable[[], Floats]) -> MeanField:
        return DeferredMeanField(self.states(mixed), occupancy)

    def _running_rewards(self, mean_field: MeanField) -> Floats:
        by_state = self.parts.by_state(mean_field.states[:, :-1])
        by_state *= self.rules.discounts[:-1, None]
        rewards = np.empty((len(by_state), 1 + by_state[0].size))
        rewards[:, 0] = 1
        rewards[:, 1:] = by_state.reshape(len(by_state), -1)
        return rewards

    def jacobian(self, vectors: list[Floats], mixed: Floats) -> Floats | None:
        rules = self.rules
        if not self.parts.is_local:
            return None
        paid = slice(1, -rules.n_states)
        roots = np.sqrt(rules.discounts[:-1]).repeat(rules.n_states)
        pairs = zip(vectors, mixed, strict=True)
        directions = [(columns[:, paid] - mean[paid]) * roots for columns, mean in pairs]
        blocks = [[np.zeros((len(one), len(other))) for other in vectors] for one in vectors]
        if (interaction := self.parts.interaction) is not None:
            for i, j in np.argwhere(interaction):
                blocks[i][j] = interaction[i, j] * (directions[i] @ directions[j].T)
        for i, scaled in enumerate(directions):
            scaled /= np.sqrt(np.maximum(mixed[i, paid], _LEAST_MASS))
            blocks[i][i] -= self.parts.aversion * (scaled @ scaled.T)
        return np.block(blocks)
