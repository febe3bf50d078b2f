"""The fast path, for games whose transitions ignore the crowd.

Each strategy's row is computed once, and a query is two matrix-vector products.
"""

from functools import partial
from typing import Self

import numpy as np

from egta.empirical.base import Mask
from egta.empirical.pricing import OccupancyPricing, Pricing, StatePricing
from egta.empirical.strategy import Table, expand
from egta.empirical.tabular import TabularEmpiricalGame
from mfg_envs import MeanField
from mfg_envs.inputs.checks import Floats
from mfg_envs.tabular.forward import follow
from mfg_envs.tabular.rules import Rules

# The slope of -log at an empty cell would hold a Newton step there to 1e-25.
_LEAST_MASS = 1e-12


class LinearGame(TabularEmpiricalGame):
    """Keeps a row for each strategy, in which the mean field and utilities are linear."""

    def __init__(self, pricing: Pricing) -> None:
        super().__init__(pricing.rules)
        self._pricing = pricing
        self._rows: list[Floats] = [
            np.empty((0, 0))
        ] * self.rules.n_populations  # each (K_i, width)
        self._storage = list(self._rows)  # the same, with room to grow

    def kept_bytes(self, strategies: int, table_bytes: float) -> float:
        return strategies * (16 * self._pricing.width + table_bytes)  # storage grows by copying

    def add(self, population: int, strategy: Table) -> bool:
        rules = self.rules
        kernels = [by_population[population] for by_population in rules.fixed_kernels or []]
        policy = expand(strategy, rules.n_actions)
        states, occupancy = follow(rules.initial[population], kernels, policy)
        if not self._is_new(population, where_it_goes(strategy, states)):
            return False
        row, count = self._pricing.row(states, occupancy), len(self.strategies[population])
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

    def _play(self, weights: Floats) -> tuple[MeanField, Floats]:
        shares = self.simplices.split(weights.copy())
        occupancy = partial(_occupancy, self.rules, list(self._rows), self.strategies, shares)
        crowd = self._pricing.crowd(self._mix(weights), occupancy)
        return crowd, self._pay(self._pricing.prices(crowd))

    def restrict(self, keep: Mask) -> Self:
        smaller = super().restrict(keep)
        kept = self.simplices.split(keep)
        smaller._rows = [rows[mask] for rows, mask in zip(self._rows, kept, strict=True)]
        return smaller


class OccupancyGame(LinearGame):
    """Its Jacobian comes from the game's `reward_derivative`, if it has one."""

    _pricing: OccupancyPricing

    def jacobian(self, weights: Floats, utilities: Floats) -> Floats:
        if self.rules.final_reward_reads_crowd:
            return super().jacobian(weights, utilities)
        mixed = self._mix(weights)
        crowd = self._pricing.crowd(mixed).occupancy
        columns = []
        for population, rows in enumerate(self._rows):
            for row in rows:
                toward = np.zeros_like(mixed)
                toward[population] = row - mixed[population]
                direction, change = self._pricing.crowd(toward).occupancy, np.empty(crowd.shape)
                for t in range(self.rules.horizon):
                    slope = self.rules.reward_derivatives_at(t, crowd[:, t], direction[:, t])
                    if slope is None:
                        return super().jacobian(weights, utilities)
                    change[:, t] = slope
                columns.append(self._pay(self._pricing.discounted(change)))
        return np.stack(columns, axis=1)


class StateGame(LinearGame):
    """Its Jacobian has a closed form, if the reward is local."""

    _pricing: StatePricing

    def jacobian(self, weights: Floats, utilities: Floats) -> Floats:
        rules, reward, parts = self.rules, self._pricing.parts, self.simplices.slices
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


def where_it_goes(strategy: Table, states: Floats) -> Table:
    """`strategy`, blank where its `states` (T+1, X) are empty: what it does there is no matter."""
    return strategy.T * (states[:-1].T > 0)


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
                total += mass.reshape(rules.horizon, -1, 1) * expand(strategy, rules.n_actions)
    return occupancy
