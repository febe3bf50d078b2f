"""The fast path, for games whose transitions ignore the mean field.

A strategy's feature expectations are computed once, and a query is two matrix-vector products.
Players who start in different regions may have different mixtures. One pass of a strategy serves
all regions, so its utilities for them count as one query.
"""

from collections.abc import Callable
from itertools import accumulate

import numpy as np

from egta.empirical.base import Mask
from egta.empirical.columns import Columns
from egta.empirical.features import features_of
from egta.empirical.simplices import Simplices
from egta.empirical.strategy import Table
from egta.empirical.tabular import TabularEmpiricalGame
from egta.evaluation import Evaluation
from mfg_envs import MeanField
from mfg_envs.inputs.checks import Floats
from mfg_envs.tabular.rules import CheckedGame


class _Occupancy:
    """Computes a mixture's occupancy (N, T, X, A) when it is called. Few queries need it."""

    def __init__(self, tables: list[tuple[Columns, Floats]]) -> None:
        self._tables = tables
        self._deferred: list[Callable[[], Floats]] = []

    def detach(self) -> None:
        """Take what is needed from the columns now, since pooling will change them."""
        if not self._deferred:
            self._deferred = [columns.deferred_occupancy(table) for columns, table in self._tables]

    def __call__(self) -> Floats:
        self.detach()
        return np.array([occupancy() for occupancy in self._deferred])


class LinearEmpiricalGame(TabularEmpiricalGame):
    """One mixture for each population and start region, over the population's shared strategies.

    With one region and no limit on columns, it is the paper's empirical game. Only that form has
    `jacobian` and `restrict`.
    """

    def __init__(
        self, rules: CheckedGame, regions: int = 1, max_columns: int | None = None
    ) -> None:
        super().__init__(rules)
        self.max_columns = max_columns
        self._features = features_of(rules)
        populations = range(rules.n_populations)
        self._columns = [Columns(self._features, i, regions, max_columns) for i in populations]
        self.strategies = [own.strategies for own in self._columns]

    def add(self, population: int, strategy: Table) -> bool:
        if is_new := self._columns[population].add(strategy):
            self._changed()
        return is_new

    def _changed(self) -> None:
        sizes = [len(own.members) for own in self._columns for _ in own.masses]
        self.simplices = Simplices(sizes, np.concatenate([own.masses for own in self._columns]))
        self._vectors = [own.vectors for own in self._columns]
        edges = [0, *accumulate(map(len, self._vectors))]
        self._parts = list(zip(self._columns, map(slice, edges, edges[1:]), strict=True))
        self._last = None

    def _tables(self, flat: np.ndarray) -> list[tuple[Columns, np.ndarray]]:
        """Each population's columns, and its part of a flat vector as (R, C)."""
        return [(own, flat[part].reshape(len(own.masses), -1)) for own, part in self._parts]

    def _mixed(self, weights: Floats) -> Floats:
        """(N, width): the mixture's feature expectations."""
        mixed = np.empty((len(self._columns), self._features.width))
        for i, (own, table) in enumerate(self._tables(weights)):
            np.dot((table.T * own.masses).ravel(), self._vectors[i], out=mixed[i])
        return mixed

    def _payoffs(self, weights: Floats) -> tuple[MeanField, Floats]:
        self._last_occupancy = _Occupancy(self._tables(weights.copy()))
        mean_field = self._features.mean_field(self._mixed(weights), self._last_occupancy)
        utilities = np.empty(len(weights))
        for i, rewards in enumerate(self._features.rewards(mean_field)):
            own, part = self._parts[i]
            by_column = self._vectors[i][:, : len(rewards)] @ rewards
            utilities[part] = by_column.reshape(-1, len(own.masses)).T.ravel()
        return mean_field, utilities

    def _count(self, asked: int) -> None:
        is_whole = asked == self.simplices.size
        self.counts.queries += sum(len(own.members) for own in self._columns) if is_whole else asked

    def _values(self, weights: Floats, utilities: Floats) -> Floats:
        tables = self._tables(weights * utilities)
        return np.array([own.masses @ table.sum(axis=1) for own, table in tables])

    def evaluate(self, weights: Floats) -> Evaluation:
        evaluation = super().evaluate(weights)
        if self.max_columns:  # an oracle or a result may keep the mean field
            self._last_occupancy.detach()
        return evaluation

    def shares(self, weights: Floats) -> list[Floats]:
        return [own.shares(table) for own, table in self._tables(weights)]

    def weights_of(self, shares: list[Floats]) -> Floats:
        pairs = zip(self._columns, shares, strict=True)
        return super().weights_of([np.tile(own, len(columns.masses)) for columns, own in pairs])

    def pool(self, weights: Floats, old: Mask) -> tuple[Floats, Mask]:
        if old.all() or not self.max_columns:
            return weights, old
        old_counts = [int(table[0].sum()) for _, table in self._tables(old)]
        pairs = zip(self._tables(weights), old_counts, strict=True)
        pooled = [own.pool(table, count) for (own, table), count in pairs]
        self._changed()
        masks = [np.tile(is_old, len(table)) for table, is_old in pooled]
        return np.concatenate([table.ravel() for table, _ in pooled]), np.concatenate(masks)

    def jacobian(self, weights: Floats, utilities: Floats) -> Floats:
        exact = None
        if not self.rules.final_reward_reads_crowd:
            exact = self._features.jacobian(self._vectors, self._mixed(weights))
        return super().jacobian(weights, utilities) if exact is None else exact

    def _keep_only(self, kept: list[np.ndarray]) -> None:
        self._columns = [own.only(ks) for own, ks in zip(self._columns, kept, strict=True)]
