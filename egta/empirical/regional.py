"""The fast path with a mixture for each start region, and a bound on what a query costs.

Players who start in different places need different mixtures. One pass of a strategy gives its row
for every region, so it is still one query.

A population has a bounded number of columns. Each is a strategy but the first, the pool: a fixed
mixture for each region of all those that have left their columns. Pooling changes no crowd.
"""

from functools import partial

import numpy as np

from egta.empirical.base import Mask, fingerprint
from egta.empirical.linear import where_it_goes
from egta.empirical.pricing import Pricing, StatePricing
from egta.empirical.regions import start_regions
from egta.empirical.simplices import Simplices
from egta.empirical.strategy import Table, expand
from egta.empirical.tabular import TabularEmpiricalGame
from egta.evaluation import Evaluation
from mfg_envs import MeanField
from mfg_envs.inputs.checks import Floats

# A strategy's rows hold about this many numbers at most, so a large game has fewer regions.
_ROW_NUMBERS = 2**18
# A pooled strategy larger than this is dropped from memory. A run folder still has it.
_KEPT_BYTES = 2**20
_DROPPED = np.empty(0)
_SPARE_COLUMNS = 7


class _Columns:
    """One population's columns. Weights are (R, C), and a row is that of a region's own players."""

    def __init__(self, pricing: Pricing, population: int, regions: int, columns: int) -> None:
        self._pricing, rules = pricing, pricing.rules
        starts = start_regions(
            rules, population, max(min(regions, _ROW_NUMBERS // pricing.width), 1)
        )
        self.masses = starts.sum(axis=1) / starts.sum()
        self._starts = starts / starts.sum(axis=1, keepdims=True)
        self._kernels = [by_population[population] for by_population in rules.fixed_kernels or []]
        self._room = columns + _SPARE_COLUMNS
        self._storage = np.empty((0, len(starts), pricing.width))
        self.strategies: list[Table] = []
        self.members: list[int] = []  # the strategy in each column; in the pool's, its first
        self.pool = np.ones((len(starts), 1))  # (R, strategies): what the pool is made of
        self._pool_occupancy: Floats | None = None  # (R, T, X, A), where the rows lack it

    @property
    def rows(self) -> Floats:
        """(C, R, width)."""
        return self._storage[: len(self.members)]

    def follow(self, policy: Floats) -> Floats:
        """(R, T+1, X): where each region's players go."""
        states = np.empty((len(policy) + 1, *self._starts.shape[::-1]))
        states[0] = self._starts.T
        for t, (kernel, table) in enumerate(zip(self._kernels, policy, strict=True)):
            acting = np.multiply(table.T[:, :, None], states[t], order="C")  # (A, X, R)
            states[t + 1] = kernel.transposed @ acting.reshape(-1, len(self._starts))
        return np.ascontiguousarray(states.transpose(2, 0, 1))

    def append(self, strategy: Table, policy: Floats, states: Floats) -> None:
        count = len(self.members)
        if count == len(self._storage):
            grown = np.empty(
                (max(min(2 * count + 8, self._room), count + 4), *self._storage.shape[1:])
            )
            grown[:count], self._storage = self._storage, grown
        self._storage[count] = self._pricing.rows(states, policy)
        if not count and isinstance(self._pricing, StatePricing):
            self._pool_occupancy = states[:, :-1, :, None] * policy
        self.members.append(len(self.strategies))
        self.strategies.append(strategy)

    def _policy(self, column: int) -> Floats:
        return expand(self.strategies[self.members[column]], self._pricing.rules.n_actions)

    def occupancy(self, weights: Floats) -> Floats:
        """(T, X, A)."""
        assert self._pool_occupancy is not None
        assert isinstance(self._pricing, StatePricing)
        shares = weights * self.masses[:, None]
        total = np.tensordot(shares[:, 0], self._pool_occupancy, 1)
        for column in range(1, weights.shape[1]):
            states = self._pricing.acting(shares[:, column] @ self._storage[column])
            total += states[:, :, None] * self._policy(column)
        return total

    def shares(self, weights: Floats) -> Floats:
        """Each strategy's share of the whole population."""
        shares = np.zeros(len(self.strategies))
        shares[: self.pool.shape[1]] = (self.masses * weights[:, 0]) @ self.pool
        shares[self.members[1:]] = self.masses @ weights[:, 1:]
        return shares

    def shrink(self, weights: Floats, old: int, most: int) -> tuple[Floats, Mask]:
        """Pool the lightest of the first `old` columns until `most` of them are left.

        Returns the weights of the same mixture, and which columns are old.
        """
        order = np.arange(len(self.members))
        if old > most:
            leaving = 1 + np.argsort(self.masses @ weights[:, 1:old], kind="stable")[: old - most]
            weights = weights.copy()
            weights[:, 0] = self._merge([0, *leaving.tolist()], weights)
            order = order[: -len(leaving)]  # the last columns move into the gaps
            gaps = np.sort(leaving[leaving < len(order)])
            order[gaps] = np.setdiff1d(np.arange(len(order), len(self.members)), leaving)
            self._storage[gaps] = self._storage[order[gaps]]
            self.members = [self.members[column] for column in order]
        return weights[:, order], order < old

    def _merge(self, columns: list[int], weights: Floats) -> Floats:
        """Make the pool the mixture of `columns`, itself first, and return their total weights."""
        total = weights[:, columns].sum(axis=1, keepdims=True)
        parts = np.full((len(total), len(columns)), 1 / len(columns))
        np.divide(weights[:, columns], total, out=parts, where=total > 0)
        added = len(self.strategies) - self.pool.shape[1]
        self.pool = np.pad(self.pool * parts[:, :1], ((0, 0), (0, added)))
        self._storage[0] *= parts[:, :1]
        if self._pool_occupancy is not None:
            self._pool_occupancy *= parts[:, :1, None, None]
        for column, part in zip(columns[1:], parts.T[1:], strict=True):
            rows, member = part[:, None] * self._storage[column], self.members[column]
            self._storage[0] += rows
            self.pool[:, member] = part
            if self._pool_occupancy is not None and isinstance(self._pricing, StatePricing):
                self._pool_occupancy += self._pricing.acting(rows)[..., None] * self._policy(column)
            if self.strategies[member].nbytes > _KEPT_BYTES:
                self.strategies[member] = _DROPPED
        return total[:, 0]


class RegionalGame(TabularEmpiricalGame):
    """Each population has a simplex for each of its regions, all over the same columns."""

    def __init__(self, pricing: Pricing, regions: int, columns: int) -> None:
        super().__init__(pricing.rules)
        self._pricing, self._most = pricing, columns
        self._own = [
            _Columns(pricing, i, regions, columns) for i in range(self.rules.n_populations)
        ]
        self.strategies = [own.strategies for own in self._own]
        self._prints: list[list[bytes]] = [[] for _ in self._own]

    def kept_bytes(self, strategies: int, table_bytes: float) -> float:
        columns, regions = min(strategies, self._most + _SPARE_COLUMNS), len(self._own[0].masses)
        rows = 8 * self._pricing.width * regions * (2 * columns + 3 * self.rules.n_actions)
        return rows + table_bytes * (strategies if table_bytes <= _KEPT_BYTES else columns)

    def add(self, population: int, strategy: Table) -> bool:
        own, policy = self._own[population], expand(strategy, self.rules.n_actions)
        states = own.follow(policy)
        # One that is in the pool may have a column again, since its weight there is fixed.
        mark, marks = (
            fingerprint(where_it_goes(strategy, states.sum(axis=0))),
            self._prints[population],
        )
        if any(marks[member] == mark for member in own.members[own.pool.shape[1] > 1 :]):
            return False
        marks.append(mark)
        own.append(strategy, policy, states)
        self._changed()
        return True

    def _changed(self) -> None:
        sizes = [len(own.members) for own in self._own for _ in own.masses]
        self.simplices = Simplices(sizes, np.concatenate([own.masses for own in self._own]))
        self._last = None

    def _tables(self, vector: np.ndarray) -> list[np.ndarray]:
        """Each population's part, as (R, C)."""
        ends = np.cumsum([len(own.masses) * len(own.members) for own in self._own])
        parts = zip(self._own, np.split(vector, ends[:-1]), strict=True)
        return [part.reshape(len(own.masses), -1) for own, part in parts]

    def _play(self, weights: Floats) -> tuple[MeanField, Floats]:
        tables, width = self._tables(weights.copy()), self._pricing.width
        flat = [own.rows.reshape(-1, width) for own in self._own]
        mixed = [
            (w.T * own.masses).ravel() @ rows
            for own, w, rows in zip(self._own, tables, flat, strict=True)
        ]
        crowd = self._pricing.crowd(np.array(mixed), partial(self._occupancy, tables))
        utilities = [
            (rows[:, : len(prices)] @ prices).reshape(-1, len(own.masses)).T.ravel()
            for own, rows, prices in zip(self._own, flat, self._pricing.prices(crowd), strict=True)
        ]
        return crowd, np.concatenate(utilities)

    def _occupancy(self, tables: list[Floats]) -> Floats:
        return np.array([own.occupancy(w) for own, w in zip(self._own, tables, strict=True)])

    def utilities(self, weights: Floats, only: Mask | None = None) -> Floats:
        self.counts.queries += sum(len(own.members) for own in self._own)
        utilities = self.payoffs(weights)[1]
        return utilities if only is None else utilities[only]

    def _values(self, weights: Floats, utilities: Floats) -> Floats:
        tables = self._tables(weights * utilities)
        return np.array(
            [own.masses @ t.sum(axis=1) for own, t in zip(self._own, tables, strict=True)]
        )

    def target(self, weights: Floats) -> Evaluation:
        evaluation = super().target(weights)
        # Worked out now, since an oracle may keep the mean field, and the columns will move.
        evaluation.mean_field.occupancy  # noqa: B018
        return evaluation

    def shares(self, weights: Floats) -> list[Floats]:
        return [own.shares(w) for own, w in zip(self._own, self._tables(weights), strict=True)]

    def pool(self, weights: Floats, old: Mask) -> tuple[Floats, Mask]:
        if old.all():
            return weights, old
        parts = zip(self._own, self._tables(weights), self._tables(old), strict=True)
        shrunk = [own.shrink(w, int(mask[0].sum()), self._most) for own, w, mask in parts]
        self._changed()
        masks = [np.tile(mask, len(w)) for w, mask in shrunk]
        return np.concatenate([w.ravel() for w, _ in shrunk]), np.concatenate(masks)
