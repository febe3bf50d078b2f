"""The fast path, for games whose transitions ignore the mean field.

Strategy k then has a fixed occupancy measure d_k. The mean field is mu = sum_k sigma_k d_k, and the
utility is the inner product u(s_k, mu) = <d_k, r(mu)>. So each strategy's feature expectations are
computed once, for the players of each start region, and a query is two matrix-vector products.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from itertools import starmap
from typing import Self

import numpy as np
from scipy import sparse

from egta.empirical.base import Table, digest, expand
from egta.empirical.columns import ColumnEmpiricalGame, Columns, start_regions
from egta.regret import Evaluation
from mfg_envs import MeanField
from mfg_envs.tabular.checked import CheckedGame
from mfg_envs.tabular.frozen import follow
from mfg_envs.tabular.game import DeferredMeanField
from mfg_envs.tabular.separable import RewardParts
from mfg_envs.validation import Floats, Ints

# The slope of -log at an empty cell would hold a Newton step there to 1e-25.
_LEAST_MASS = 1e-12
_COLUMN_NUMBERS = 2**18  # about the most in a column, so a large game has fewer regions


@dataclass(frozen=True)
class Features(ABC):
    """What goes into a strategy's vector, which always ends with the distribution at time T."""

    game: CheckedGame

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
        if not self.game.has_final_reward:
            return running
        final = self.game.final_rewards(mean_field.states[:, -1])
        return np.hstack([running, self.game.discounts[-1] * final])


class OccupancyFeatures(Features):
    """For any reward: the occupancy of each time, state and action."""

    @property
    def width(self) -> int:
        return (self.game.horizon * self.game.n_actions + 1) * self.game.n_states

    def vectors(self, states: Floats, policy: Floats) -> Floats:
        occupancy = states[:, :-1, :, None] * policy
        return np.hstack([occupancy.reshape(len(states), -1), states[:, -1]])

    def _occupancy(self, vectors: Floats) -> Floats:
        shape = *vectors.shape[:-1], *self.game.policy_shape[1:]
        return vectors[..., : -self.game.n_states].reshape(shape)

    def states(self, vectors: Floats) -> Floats:
        last = vectors[..., None, -self.game.n_states :]
        return np.concatenate([self._occupancy(vectors).sum(axis=-1), last], axis=-2)

    def mean_field(self, mixed: Floats, occupancy: object) -> MeanField:
        return MeanField(self.states(mixed), self._occupancy(mixed))

    def _discounted(self, rewards: Floats) -> Floats:
        """(N, T*X*A) from (N, T, X, A)."""
        return (rewards * self.game.discounts[:-1, None, None]).reshape(len(rewards), -1)

    def _running_rewards(self, mean_field: MeanField) -> Floats:
        return self._discounted(self.game.rewards(mean_field))

    def jacobian(self, vectors: list[Floats], mixed: Floats) -> Floats | None:
        occupancy = self._occupancy(mixed)
        columns = []
        for population, strategies in enumerate(vectors):
            for vector in strategies:
                direction = np.zeros_like(occupancy)
                direction[population] = self._occupancy(vector) - occupancy[population]
                change = np.empty(occupancy.shape)
                for t in range(self.game.horizon):
                    slope = self.game.reward_derivatives_at(t, occupancy[:, t], direction[:, t])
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
        return 1 + (self.game.horizon + 1) * self.game.n_states

    def vectors(self, states: Floats, policy: Floats) -> Floats:
        action_rewards = (policy @ self.parts.by_action) * self.game.discounts[:-1, None]
        flat = states.reshape(len(states), -1)
        return np.column_stack([flat[:, : action_rewards.size] @ action_rewards.ravel(), flat])

    def states(self, vectors: Floats) -> Floats:
        return vectors[..., 1:].reshape(*vectors.shape[:-1], -1, self.game.n_states)

    def mean_field(self, mixed: Floats, occupancy: Callable[[], Floats]) -> MeanField:
        return DeferredMeanField(self.states(mixed), occupancy)

    def _running_rewards(self, mean_field: MeanField) -> Floats:
        by_state = self.parts.by_state(mean_field.states[:, :-1])
        by_state *= self.game.discounts[:-1, None]
        rewards = np.empty((len(by_state), 1 + by_state[0].size))
        rewards[:, 0] = 1
        rewards[:, 1:] = by_state.reshape(len(by_state), -1)
        return rewards

    def jacobian(self, vectors: list[Floats], mixed: Floats) -> Floats | None:
        game = self.game
        if not self.parts.is_local:
            return None
        paid = slice(1, -game.n_states)
        roots = np.sqrt(game.discounts[:-1]).repeat(game.n_states)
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


class FeatureColumns(Columns):
    """A column holds a strategy's feature expectations, for the players of each start region."""

    def __init__(self, features: Features, population: int, regions: int) -> None:
        game = features.game
        regions = max(min(regions, _COLUMN_NUMBERS // features.width), 1)
        starts = start_regions(game, population, regions)
        super().__init__(starts.sum(axis=1) / starts.sum())
        self._features = features
        self._starts = starts / starts.sum(axis=1, keepdims=True)
        self._kernels = [by_population[population] for by_population in game.fixed_kernels or []]
        self._storage = np.empty((0, len(starts), features.width))  # with room to grow

    @property
    def vectors(self) -> Floats:
        """(C * R, width): each column's feature expectations for each region."""
        return self._storage[: len(self.members)].reshape(-1, self._storage.shape[-1])

    def _follow(self, policy: Floats) -> Floats:
        """(R, T+1, X): the forward equation, for all regions at once."""
        if len(self._starts) == 1:  # a single vector is quicker to push
            return follow(self._starts[0], self._kernels, policy)[0][None]
        states = np.empty((len(policy) + 1, *self._starts.shape[::-1]))
        states[0] = self._starts.T
        for t, (kernel, table) in enumerate(zip(self._kernels, policy, strict=True)):
            occupancy = np.multiply(table.T[:, :, None], states[t], order="C")  # (A, X, R)
            states[t + 1] = kernel.transposed @ occupancy.reshape(-1, len(self._starts))
        return np.ascontiguousarray(states.transpose(2, 0, 1))

    def add(self, strategy: Table) -> bool:
        """Two strategies count as equal if they act the same wherever their players go."""
        policy = expand(strategy, self._features.game.n_actions)
        states = self._follow(policy)
        column = len(self.members)
        if not self._join(strategy, digest(strategy.T * states[:, :-1].any(axis=0).T)):
            return False
        if column == len(self._storage):
            self._storage = np.pad(self._storage, ((0, 16), (0, 0), (0, 0)))
        self._storage[column] = self._features.vectors(states, policy)
        if column == 0:
            self._merged_occupancy = states[:, :-1, :, None] * policy  # (R, T, X, A)
        return True

    def mixed(self, mixtures: Floats) -> Self:
        other = super().mixed(mixtures)
        shares = (mixtures.swapaxes(1, 2) * self.masses).reshape(len(mixtures), -1)
        other._storage = (sparse.csr_array(shares) @ self.vectors)[:, None]
        return other

    def _occupancy_of(self, strategy: Table, vectors: Floats) -> Floats:
        """(..., T, X, A): the occupancy of the players in `vectors`, who follow `strategy`."""
        policy = expand(strategy, self._features.game.n_actions)
        return self._features.states(vectors)[..., :-1, :, None] * policy

    def deferred_occupancy(self, weights: Floats) -> Callable[[], Floats]:
        """A function that gives the mixture's occupancy (T, X, A), even after a later merge."""
        shares = weights * self.masses[:, None]
        merged = np.tensordot(shares[:, 0], self._merged_occupancy, 1)
        parts = [
            (self.strategies[self.members[column]], shares[:, column] @ self._storage[column])
            for column in (1 + np.flatnonzero(shares[:, 1:].any(axis=0))).tolist()
        ]
        return lambda: sum(starmap(self._occupancy_of, parts), merged)

    def _column_weights(self, weights: Floats) -> Floats:
        return self.masses @ weights

    def _merge(self, leaving: Ints, parts: Floats) -> Ints:
        """The last columns move into the gaps, so that few are copied."""
        self._storage[0] *= parts[:, :1]
        self._merged_occupancy *= parts[:, :1, None, None]
        for column, part in zip(leaving, parts.T[1:], strict=True):
            vectors = part[:, None] * self._storage[column]
            self._storage[0] += vectors
            strategy = self.strategies[self.members[column]]
            self._merged_occupancy += self._occupancy_of(strategy, vectors)
        order = np.arange(len(self.members) - len(leaving))
        gaps = np.sort(leaving[leaving < len(order)])
        order[gaps] = np.setdiff1d(np.arange(len(order), len(self.members)), leaving)
        self._storage[gaps] = self._storage[order[gaps]]
        return order


def _deferred_occupancy(tables: list[tuple[FeatureColumns, Floats]]) -> Callable[[], Floats]:
    """A function that gives all populations' occupancy (N, T, X, A). Few mixtures need it."""
    populations = [columns.deferred_occupancy(table) for columns, table in tables]
    return lambda: np.array([occupancy() for occupancy in populations])


class LinearEmpiricalGame(ColumnEmpiricalGame[FeatureColumns]):
    """Players who start in different regions may have different mixtures.

    With one region and no limit on columns, it is the paper's empirical game. `jacobian` and
    `restrict` need one region.
    """

    def __init__(self, game: CheckedGame, regions: int = 1, max_columns: int | None = None) -> None:
        parts = game.parts  # of a separable reward, whose vectors are shorter
        self._features = OccupancyFeatures(game) if parts is None else StateFeatures(game, parts)
        columns = [FeatureColumns(self._features, i, regions) for i in range(game.n_populations)]
        super().__init__(game, columns, max_columns)

    def _mixed(self, weights: Floats) -> Floats:
        """(N, width): the mixture's feature expectations."""
        mixed = np.empty((len(self._columns), self._features.width))
        for i, (columns, table) in enumerate(self._tables(weights)):
            np.dot((table.T * columns.masses).ravel(), columns.vectors, out=mixed[i])
        return mixed

    def _payoffs(self, weights: Floats) -> tuple[MeanField, Floats]:
        """The mean field's occupancy is computed when it is read, which must be before a merge."""
        tables = self._tables(weights.copy())
        mixed = self._mixed(weights)
        mean_field = self._features.mean_field(mixed, lambda: _deferred_occupancy(tables)())
        utilities = np.empty(len(weights))
        for i, rewards in enumerate(self._features.rewards(mean_field)):
            columns, part = self._parts[i]
            by_column = columns.vectors[:, : len(rewards)] @ rewards
            utilities[part] = by_column.reshape(-1, len(columns.masses)).T.ravel()
        return mean_field, utilities

    def _evaluation(self, weights: Floats) -> Evaluation:
        """The utilities give the values, so that scoring needs no occupancy."""
        mean_field, utilities = self.payoffs(weights)
        if self._limit and isinstance(mean_field, DeferredMeanField):
            # An oracle or a result may read the occupancy after the next merge.
            occupancy = _deferred_occupancy(self._tables(weights))
            mean_field = DeferredMeanField(mean_field.states, occupancy)
        earned = self._tables(weights * utilities)
        values = np.array([columns.masses @ table.sum(axis=1) for columns, table in earned])
        return Evaluation(self.game, mean_field, values)

    def jacobian(self, weights: Floats, utilities: Floats) -> Floats:
        exact = None
        if not self.game.final_reward_reads_crowd:
            vectors = [columns.vectors for columns in self._columns]
            exact = self._features.jacobian(vectors, self._mixed(weights))
        return super().jacobian(weights, utilities) if exact is None else exact
