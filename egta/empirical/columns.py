"""One population's strategies on the fast path, as the columns of column generation.

A column holds a strategy's feature expectations, for the players of each start region. Columns may
be limited in number. Then the lightest are aggregated into the first column, the pool, which is a
fixed mixture of them for each region. Pooling leaves the mean field unchanged.
"""

import copy
from collections.abc import Callable
from itertools import starmap
from typing import Self

import numpy as np

from egta.empirical.base import Mask, digest
from egta.empirical.features import Features
from egta.empirical.regions import start_regions
from egta.empirical.strategy import Table, expand
from mfg_envs.inputs.checks import Floats, Ints
from mfg_envs.tabular.forward import follow

_COLUMN_NUMBERS = 2**18  # about the most in a column, so a large game has fewer regions
_KEPT_BYTES = 2**20  # a larger pooled strategy is dropped from memory; a run folder still has it
_DROPPED = np.empty(0)
_SPARE_COLUMNS = 7  # for the strategies that join in one iteration


class Columns:
    """Weights are (R, C): a mixture of the C columns for each of the R regions.

    Attributes:
        masses: (R,), each region's share of the population.
        strategies: all that ever joined.
        members: the index of each column's strategy. For the pool it is that of its first.
    """

    def __init__(
        self, features: Features, population: int, regions: int, max_columns: int | None
    ) -> None:
        self._features = features
        self._max_columns = max_columns
        rules = features.rules
        regions = max(min(regions, _COLUMN_NUMBERS // features.width), 1)
        starts = start_regions(rules, population, regions)
        self.masses = starts.sum(axis=1) / starts.sum()
        self._starts = starts / starts.sum(axis=1, keepdims=True)
        self._kernels = [by_population[population] for by_population in rules.fixed_kernels or []]
        self._storage = np.empty((0, len(starts), features.width))  # with room to grow
        self.strategies: list[Table] = []
        self.members: list[int] = []
        self._digests: list[bytes | None] = []  # by column
        self._pool = np.ones((len(starts), 1))  # (R, strategies): what the pool is made of

    @property
    def vectors(self) -> Floats:
        """(C * R, width): each column's feature expectations for each region."""
        return self._storage[: len(self.members)].reshape(-1, self._storage.shape[-1])

    def _follow(self, policy: Floats) -> Floats:
        """(R, T+1, X): the forward equation, for all regions at once."""
        if len(self._starts) == 1:  # the same, and quicker
            return follow(self._starts[0], self._kernels, policy)[0][None]
        states = np.empty((len(policy) + 1, *self._starts.shape[::-1]))
        states[0] = self._starts.T
        for t, (kernel, table) in enumerate(zip(self._kernels, policy, strict=True)):
            occupancy = np.multiply(table.T[:, :, None], states[t], order="C")  # (A, X, R)
            states[t + 1] = kernel.transposed @ occupancy.reshape(-1, len(self._starts))
        return np.ascontiguousarray(states.transpose(2, 0, 1))

    def add(self, strategy: Table) -> bool:
        """Give `strategy` a column, unless one acts the same wherever its players go."""
        policy = expand(strategy, self._features.rules.n_actions)
        states = self._follow(policy)
        behaviour = digest(strategy.T * states[:, :-1].any(axis=0).T)
        if behaviour in self._digests:
            return False
        count = len(self.members)
        if count == len(self._storage):
            room = min(2 * count + 16, (self._max_columns or 2 * count + 16) + _SPARE_COLUMNS)
            grown = np.empty((max(room, count + 4), *self._storage.shape[1:]))
            grown[:count] = self._storage
            self._storage = grown
        self._storage[count] = self._features.vectors(states, policy)
        if count == 0:
            self._pool_occupancy = states[:, :-1, :, None] * policy  # (R, T, X, A)
        self.members.append(len(self.strategies))
        self.strategies.append(strategy)
        self._digests.append(behaviour)
        return True

    def only(self, columns: Ints) -> Self:
        """A copy with just these columns, which serves for utilities alone."""
        smaller = copy.copy(self)
        smaller._storage = self._storage[columns]
        smaller.members = columns.tolist()
        return smaller

    def _occupancy_of(self, strategy: Table, vectors: Floats) -> Floats:
        """(..., T, X, A): the occupancy of the players in `vectors`, who follow `strategy`."""
        policy = expand(strategy, self._features.rules.n_actions)
        return self._features.states(vectors)[..., :-1, :, None] * policy

    def deferred_occupancy(self, weights: Floats) -> Callable[[], Floats]:
        """A function that gives the mixture's occupancy (T, X, A), even after later pooling."""
        shares = weights * self.masses[:, None]
        pooled = np.tensordot(shares[:, 0], self._pool_occupancy, 1)
        parts = [
            (self.strategies[self.members[column]], shares[:, column] @ self._storage[column])
            for column in (1 + np.flatnonzero(shares[:, 1:].any(axis=0))).tolist()
        ]
        return lambda: sum(starmap(self._occupancy_of, parts), pooled)

    def shares(self, weights: Floats) -> Floats:
        """Each strategy's share of the whole population."""
        shares = np.zeros(len(self.strategies))
        shares[: self._pool.shape[1]] = (self.masses * weights[:, 0]) @ self._pool
        shares[self.members[1:]] = self.masses @ weights[:, 1:]
        return shares

    def pool(self, weights: Floats, old: int) -> tuple[Floats, Mask]:
        """Pool the lightest of the first `old` columns, until they are within the limit.

        Returns the weights of the same mixture, and which columns are old.
        """
        order = np.arange(len(self.members))
        surplus = old - (self._max_columns or old)
        if surplus > 0:
            leaving = 1 + np.argsort(self.masses @ weights[:, 1:old], kind="stable")[:surplus]
            weights = weights.copy()
            weights[:, 0] = self._merge([0, *leaving.tolist()], weights)
            order = order[:-surplus]  # the last columns move into the gaps
            gaps = np.sort(leaving[leaving < len(order)])
            order[gaps] = np.setdiff1d(np.arange(len(order), len(self.members)), leaving)
            self._storage[gaps] = self._storage[order[gaps]]
            self.members = [self.members[column] for column in order]
            # A pooled strategy may get a column again, since its weight in the pool is fixed.
            self._digests = [None, *(self._digests[column] for column in order[1:])]
        return weights[:, order], order < old

    def _merge(self, columns: list[int], weights: Floats) -> Floats:
        """Make the pool the mixture of `columns`, itself first, and return their total weights."""
        total = weights[:, columns].sum(axis=1, keepdims=True)
        parts = np.full((len(total), len(columns)), 1 / len(columns))
        np.divide(weights[:, columns], total, out=parts, where=total > 0)
        added = len(self.strategies) - self._pool.shape[1]
        self._pool = np.pad(self._pool * parts[:, :1], ((0, 0), (0, added)))
        self._storage[0] *= parts[:, :1]
        self._pool_occupancy *= parts[:, :1, None, None]
        for column, part in zip(columns[1:], parts.T[1:], strict=True):
            vectors = part[:, None] * self._storage[column]
            self._storage[0] += vectors
            member = self.members[column]
            self._pool_occupancy += self._occupancy_of(self.strategies[member], vectors)
            self._pool[:, member] = part
            if self.strategies[member].nbytes > _KEPT_BYTES:
                self.strategies[member] = _DROPPED
        return total[:, 0]
