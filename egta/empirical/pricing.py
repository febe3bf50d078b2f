"""A strategy as a row of numbers, in which the mean field and utilities are linear.

That is so when transitions ignore the crowd: the mean field is sum_k sigma_k d_k, and
u(s_k, mu) = <d_k, r(mu)>.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from mfg_envs import MeanField
from mfg_envs.inputs.checks import Floats
from mfg_envs.tabular.mean_field import DeferredMeanField
from mfg_envs.tabular.rules import Rules
from mfg_envs.tabular.separable import RewardParts


class Pricing(ABC):
    """What goes into a row, and what each entry is paid. Every row ends with the final states.

    Attributes:
        width: of a row.
    """

    width: int

    def __init__(self, rules: Rules) -> None:
        self.rules = rules

    @abstractmethod
    def row(self, states: Floats, occupancy: Floats) -> Floats:
        """From a strategy's states (T+1, X) and occupancy (T, X, A)."""

    @abstractmethod
    def rows(self, states: Floats, policy: Floats) -> Floats:
        """(R, width), from the states (R, T+1, X) of several starts under one policy (T, X, A)."""

    @abstractmethod
    def crowd(self, mixed: Floats, occupancy: Callable[[], Floats]) -> MeanField:
        """The mean field of a row for each population. `occupancy` serves rows that lack it."""

    @abstractmethod
    def _running_prices(self, crowd: MeanField) -> Floats:
        """(N, the width without the final states)."""

    def prices(self, crowd: MeanField) -> Floats:
        """(N, any): they cover the start of a row, and the rest is paid nothing."""
        rules, prices = self.rules, self._running_prices(crowd)
        if not rules.has_final_reward:
            return prices
        return np.hstack([prices, rules.discounts[-1] * rules.final_rewards(crowd.states[:, -1])])


class OccupancyPricing(Pricing):
    """For any reward. A row is the occupancy, then the final states."""

    def __init__(self, rules: Rules) -> None:
        super().__init__(rules)
        self.width = (rules.horizon * rules.n_actions + 1) * rules.n_states

    def row(self, states: Floats, occupancy: Floats) -> Floats:
        return np.concatenate([occupancy.ravel(), states[-1]])

    def rows(self, states: Floats, policy: Floats) -> Floats:
        return np.hstack(
            [(states[:, :-1, :, None] * policy).reshape(len(states), -1), states[:, -1]]
        )

    def crowd(self, mixed: Floats, occupancy: object = None) -> MeanField:
        final = self.rules.n_states
        acting = mixed[:, :-final].reshape(self.rules.policy_shape)
        return MeanField(
            np.concatenate([acting.sum(axis=-1), mixed[:, None, -final:]], axis=1), acting
        )

    def discounted(self, rewards: Floats) -> Floats:
        """(N, T*X*A) from (N, T, X, A)."""
        return (rewards * self.rules.discounts[:-1, None, None]).reshape(len(rewards), -1)

    def _running_prices(self, crowd: MeanField) -> Floats:
        return self.discounted(self.rules.rewards(crowd))


class StatePricing(Pricing):
    """For a separable reward. A row is the total of the action rewards, then the states."""

    def __init__(self, rules: Rules, parts: RewardParts) -> None:
        super().__init__(rules)
        self.parts, self.width = parts, 1 + (rules.horizon + 1) * rules.n_states

    def row(self, states: Floats, occupancy: Floats) -> Floats:
        by_action = occupancy.swapaxes(1, 2).sum(axis=2) * self.rules.discounts[:-1, None]
        return np.concatenate([[by_action.sum(axis=0) @ self.parts.by_action], states.ravel()])

    def rows(self, states: Floats, policy: Floats) -> Floats:
        acting = ((policy @ self.parts.by_action) * self.rules.discounts[:-1, None]).ravel()
        flat = states.reshape(len(states), -1)
        return np.column_stack([flat[:, : acting.size] @ acting, flat])

    def acting(self, rows: Floats) -> Floats:
        """(..., T, X): the states in `rows` (..., width) at the times when players act."""
        return rows[..., 1 : -self.rules.n_states].reshape(*rows.shape[:-1], self.rules.horizon, -1)

    def crowd(self, mixed: Floats, occupancy: Callable[[], Floats]) -> MeanField:
        return DeferredMeanField(
            mixed[:, 1:].reshape(len(mixed), -1, self.rules.n_states), occupancy
        )

    def _running_prices(self, crowd: MeanField) -> Floats:
        rewards = self.parts.by_state(crowd.states[:, :-1])
        if self.rules.discount < 1:
            rewards *= self.rules.discounts[:-1, None]
        prices = np.empty((len(rewards), 1 + rewards[0].size))
        prices[:, 0], prices[:, 1:] = 1, rewards.reshape(len(rewards), -1)
        return prices


def pricing_of(rules: Rules) -> Pricing:
    """The narrowest rows that are right for the game."""
    return OccupancyPricing(rules) if rules.parts is None else StatePricing(rules, rules.parts)
