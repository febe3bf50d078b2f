"""The fast path, for games whose transitions ignore the crowd.

A strategy's distribution d_k is then computed once. The mean field is sum_k sigma_k d_k, and
u(s_k, mu) = <d_k, r(mu)>: two matrix-vector products.
"""

from abc import abstractmethod
from functools import partial
from typing import Self

import numpy as np

from egta.empirical.base import Mask
from egta.empirical.strategy import Table, expand
from egta.empirical.tabular import TabularGame
from mfg_envs import MeanField
from mfg_envs.inputs.checks import Floats
from mfg_envs.tabular.forward import follow
from mfg_envs.tabular.mean_field import DeferredMeanField
from mfg_envs.tabular.rules import Rules
from mfg_envs.tabular.separable import RewardParts

# The slope of -log at an empty cell would hold a Newton step there to 1e-25.
_LEAST_MASS = 1e-12


class LinearGame(TabularGame):
    """Keeps a row for each strategy, in which the mean field and utilities are linear."""

    def __init__(self, rules: Rules) -> None:
        super().__init__(rules)
        self._rows: list[Floats] = [np.empty((0, 0))] * rules.n_populations  # each (K_i, width)
        self._storage = list(self._rows)  # the same, with room to grow

    @abstractmethod
    def _row(self, states: Floats, occupancy: Floats) -> Floats:
        """A strategy's row, from its states (T+1, X) and occupancy (T, X, A)."""

    def add(self, population: int, strategy: Table) -> bool:
        rules = self.rules
        kernels = [by_population[population] for by_population in rules.fixed_kernels or []]
        policy = expand(strategy, rules.n_actions)
        states, occupancy = follow(rules.initial[population], kernels, policy)
        # What a strategy would do where it never goes makes it no different from another.
        if not self._is_new(population, strategy.T * (states[:-1].T > 0)):
            return False
        row, count = self._row(states, occupancy), len(self.strategies[population])
        if count == len(self._storage[population]):
            self._storage[population] = np.empty((max(2 * count, 32), len(row)))
            self._storage[population][:count] = self._rows[population].reshape(count, len(row))
        self._storage[population][count] = row
        self._rows[population] = self._storage[population][: count + 1]
        self._append(population, strategy)
        return True

    def _mix(self, weights: Floats) -> Floats:
        """(N, width)."""
        mixed = np.empty((len(self._rows), self._rows[0].shape[1]))
        for rows, part, out in zip(self._rows, self.simplices.slices, mixed, strict=True):
            np.dot(weights[part], rows, out=out)
        return mixed

    def _pay(self, prices: Floats) -> Floats:
        """(K,): each row's product with its population's `prices`, which cover its start."""
        width = prices.shape[1]
        return np.concatenate([r[:, :width] @ p for r, p in zip(self._rows, prices, strict=True)])

    def _with_final(self, prices: Floats, states: Floats) -> Floats:
        """`prices`, then those of the final states, with which every row ends."""
        if not self.rules.has_final_reward:
            return prices
        return np.hstack(
            [prices, self.rules.discounts[-1] * self.rules.final_rewards(states[:, -1])]
        )

    def restrict(self, keep: Mask) -> Self:
        smaller = super().restrict(keep)
        kept = self.simplices.split(keep)
        smaller._rows = [rows[mask] for rows, mask in zip(self._rows, kept, strict=True)]
        return smaller


class OccupancyGame(LinearGame):
    """For any reward. A row is the occupancy, then the final states."""

    def _row(self, states: Floats, occupancy: Floats) -> Floats:
        return np.concatenate([occupancy.ravel(), states[-1]])

    def _mean_field(self, mixed: Floats) -> MeanField:
        final = self.rules.n_states
        occupancy = mixed[:, :-final].reshape(self.rules.policy_shape)
        states = np.concatenate([occupancy.sum(axis=-1), mixed[:, None, -final:]], axis=1)
        return MeanField(states, occupancy)

    def _discounted(self, rewards: Floats) -> Floats:
        """(N, T*X*A) from (N, T, X, A)."""
        return (rewards * self.rules.discounts[:-1, None, None]).reshape(len(rewards), -1)

    def _play(self, weights: Floats) -> tuple[MeanField, Floats]:
        mean_field = self._mean_field(self._mix(weights))
        prices = self._discounted(self.rules.rewards(mean_field))
        return mean_field, self._pay(self._with_final(prices, mean_field.states))

    def jacobian(self, weights: Floats, utilities: Floats) -> Floats:
        if self.rules.final_reward_reads_crowd:
            return super().jacobian(weights, utilities)
        mixed = self._mix(weights)
        crowd = self._mean_field(mixed).occupancy
        columns = []
        for population, rows in enumerate(self._rows):
            for row in rows:
                toward = np.zeros_like(mixed)
                toward[population] = row - mixed[population]
                direction, change = self._mean_field(toward).occupancy, np.empty(crowd.shape)
                for t in range(self.rules.horizon):
                    slope = self.rules.reward_derivatives_at(t, crowd[:, t], direction[:, t])
                    if slope is None:
                        return super().jacobian(weights, utilities)
                    change[:, t] = slope
                columns.append(self._pay(self._discounted(change)))
        return np.stack(columns, axis=1)


class StateGame(LinearGame):
    """For a separable reward. A row is the total of the action rewards, then the states."""

    def __init__(self, rules: Rules, parts: RewardParts) -> None:
        super().__init__(rules)
        self._parts = parts

    def strategy_bytes(self) -> float:
        return super().strategy_bytes() / self.rules.n_actions

    def _row(self, states: Floats, occupancy: Floats) -> Floats:
        by_action = occupancy.swapaxes(1, 2).sum(axis=2) * self.rules.discounts[:-1, None]
        return np.concatenate([[by_action.sum(axis=0) @ self._parts.by_action], states.ravel()])

    def _states(self, mixed: Floats) -> Floats:
        return mixed[:, 1:].reshape(len(mixed), -1, self.rules.n_states)

    def _play(self, weights: Floats) -> tuple[MeanField, Floats]:
        states = self._states(self._mix(weights))
        rewards = self._parts.by_state(states[:, :-1])
        if self.rules.discount < 1:
            rewards *= self.rules.discounts[:-1, None]
        prices = np.empty((len(states), 1 + rewards[0].size))
        prices[:, 0], prices[:, 1:] = 1, rewards.reshape(len(states), -1)
        shares = self.simplices.split(weights.copy())
        occupancy = partial(_occupancy, self.rules, list(self._rows), self.strategies, shares)
        return DeferredMeanField(states, occupancy), self._pay(self._with_final(prices, states))

    def jacobian(self, weights: Floats, utilities: Floats) -> Floats:
        rules, reward, parts = self.rules, self._parts, self.simplices.slices
        if not reward.is_local or rules.final_reward_reads_crowd:
            return super().jacobian(weights, utilities)
        paid = slice(1, -rules.n_states)
        crowd = self._mix(weights)[:, paid]
        toward = [rows[:, paid] - own for rows, own in zip(self._rows, crowd, strict=True)]
        if rules.discount < 1:
            roots = np.sqrt(rules.discounts[:-1]).repeat(rules.n_states)
            toward = [own * roots for own in toward]
        jacobian = np.zeros((self.simplices.size, self.simplices.size))
        if reward.interaction is not None:
            for i, j in zip(*np.nonzero(reward.interaction), strict=True):
                jacobian[parts[i], parts[j]] = reward.interaction[i, j] * (toward[i] @ toward[j].T)
        for part, own, scaled in zip(parts, crowd, toward, strict=True):
            scaled /= np.sqrt(np.maximum(own, _LEAST_MASS))
            jacobian[part, part] -= reward.aversion * (scaled @ scaled.T)
        return jacobian


def _occupancy(
    rules: Rules, rows: list[Floats], strategies: list[list[Table]], shares: list[Floats]
) -> Floats:
    """(N, T, X, A): each strategy's states, spread over its actions, mixed by `shares`."""
    occupancy = np.zeros(rules.policy_shape)
    first_actions = np.arange(rules.horizon * rules.n_states) * rules.n_actions
    for i, total in enumerate(occupancy):
        for k in np.flatnonzero(shares[i]):
            mass, strategy = shares[i][k] * rows[i][k, 1 : -rules.n_states], strategies[i][k]
            if strategy.ndim == 2:
                total.reshape(-1)[first_actions + strategy.ravel()] += mass
            else:
                total += mass.reshape(rules.horizon, -1, 1) * strategy
    return occupancy
