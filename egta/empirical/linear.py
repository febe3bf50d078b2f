"""The fast path, for games whose transitions ignore the crowd.

A strategy's distribution d_k is then computed once. The mean field is sum_k sigma_k d_k, and
u(s_k, mu) = <d_k, r(mu)>: two matrix-vector products.
"""

from abc import abstractmethod
from functools import partial
from typing import Self

import numpy as np

from egta.empirical.base import EmpiricalGame, Mask
from egta.empirical.strategy import Strategy, expand
from mfg_envs import Game, MeanField
from mfg_envs.inputs.checks import Floats
from mfg_envs.tabular.forward import follow
from mfg_envs.tabular.grid_game import GridGame
from mfg_envs.tabular.mean_field import DeferredMeanField

# The slope of -log at an empty cell would hold a Newton step there to 1e-25.
_LEAST_MASS = 1e-12


class LinearGame(EmpiricalGame):
    """Keeps a row for each strategy, in which the mean field and utilities are linear."""

    def __init__(self, game: Game) -> None:
        super().__init__(game)
        self._rows: list[Floats] = [np.empty((0, 0))] * game.n_populations  # each (K_i, width)
        self._storage = list(self._rows)  # the same, with room to grow

    @abstractmethod
    def _row(self, states: Floats, occupancy: Floats) -> Floats:
        """A strategy's row, from its states (T+1, X) and occupancy (T, X, A)."""

    def add(self, population: int, strategy: Strategy) -> bool:
        game = self.game
        kernels = [by_population[population] for by_population in game._mfg.fixed_kernels or []]
        policy = expand(strategy, game.n_actions)
        states, occupancy = follow(game.initial[population], kernels, policy)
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
        final = self.game.n_states
        occupancy = mixed[:, :-final].reshape(self.game.policy_shape)
        states = np.concatenate([occupancy.sum(axis=-1), mixed[:, None, -final:]], axis=1)
        return MeanField(states, occupancy)

    def _play(self, weights: Floats) -> tuple[MeanField, Floats]:
        mean_field = self._mean_field(self._mix(weights))
        rewards = self.game._mfg.rewards(mean_field)
        return mean_field, self._pay(rewards.reshape(len(rewards), -1))

    def jacobian(self, weights: Floats, utilities: Floats) -> Floats:
        mixed = self._mix(weights)
        crowd = self._mean_field(mixed).occupancy
        columns = []
        for population, rows in enumerate(self._rows):
            for row in rows:
                toward = np.zeros_like(mixed)
                toward[population] = row - mixed[population]
                direction, change = self._mean_field(toward).occupancy, np.empty(crowd.shape)
                for t in range(self.game.horizon):
                    slope = self.game._mfg.reward_derivatives_at(t, crowd[:, t], direction[:, t])
                    if slope is None:
                        return super().jacobian(weights, utilities)
                    change[:, t] = slope
                columns.append(self._pay(change.reshape(len(change), -1)))
        return np.stack(columns, axis=1)


class StateGame(LinearGame):
    """For the built-in games. A row is the total of the action rewards, then the states."""

    game: GridGame

    def _row(self, states: Floats, occupancy: Floats) -> Floats:
        by_action = occupancy.swapaxes(1, 2).sum(axis=2).sum(axis=0)
        return np.concatenate([[by_action @ self.game._action_rewards], states.ravel()])

    def _states(self, mixed: Floats) -> Floats:
        return mixed[:, 1:].reshape(len(mixed), -1, self.game.n_states)

    def _play(self, weights: Floats) -> tuple[MeanField, Floats]:
        states = self._states(self._mix(weights))
        rewards = self.game._state_rewards(states[:, :-1])
        prices = np.empty((len(states), 1 + rewards[0].size))
        prices[:, 0], prices[:, 1:] = 1, rewards.reshape(len(states), -1)
        shares = self.simplices.split(weights.copy())
        occupancy = partial(_occupancy, self.game, list(self._rows), self.strategies, shares)
        return DeferredMeanField(states, occupancy), self._pay(prices)

    def jacobian(self, weights: Floats, utilities: Floats) -> Floats:
        game, parts = self.game, self.simplices.slices
        paid = slice(1, -game.n_states)
        crowd = self._mix(weights)[:, paid]
        toward = [rows[:, paid] - own for rows, own in zip(self._rows, crowd, strict=True)]
        jacobian = np.zeros((self.simplices.size, self.simplices.size))
        if game._interaction is not None:
            for i, j in zip(*np.nonzero(game._interaction), strict=True):
                jacobian[parts[i], parts[j]] = game._interaction[i, j] * (toward[i] @ toward[j].T)
        for part, own, scaled in zip(parts, crowd, toward, strict=True):
            scaled /= np.sqrt(np.maximum(own, _LEAST_MASS))
            jacobian[part, part] -= game._aversion * (scaled @ scaled.T)
        return jacobian


def _occupancy(
    game: Game, rows: list[Floats], strategies: list[list[Strategy]], shares: list[Floats]
) -> Floats:
    """(N, T, X, A): each strategy's states, spread over its actions, mixed by `shares`."""
    occupancy = np.zeros(game.policy_shape)
    first_actions = np.arange(game.horizon * game.n_states) * game.n_actions
    for i, total in enumerate(occupancy):
        for k in np.flatnonzero(shares[i]):
            mass, strategy = shares[i][k] * rows[i][k, 1 : -game.n_states], strategies[i][k]
            if strategy.ndim == 2:
                total.reshape(-1)[first_actions + strategy.ravel()] += mass
            else:
                total += mass.reshape(game.horizon, -1, 1) * strategy
    return occupancy
