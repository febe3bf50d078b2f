"""Start regions and merged strategies: the columns of a tabular empirical game.

A strategy that has a weight of its own is a *column*. Beyond the limit, the lightest columns are
merged into the first one, which is then a fixed mixture of them for each region. Merging leaves the
mean field unchanged. A resumed run repeats it, and its weights fix the columns' order.

A population's weights are (R, C): a mixture of the C columns for each of the R regions.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import accumulate
from typing import Generic, Self, TypeVar

import numpy as np

from egta.empirical.base import EmpiricalGame, Reduced, Simplices, Table
from egta.empirical.tabular import TabularEmpiricalGame
from mfg_envs.tabular.checked import CheckedGame
from mfg_envs.validation import Floats, Ints, Mask

_KEPT_BYTES = 2**20  # a larger merged strategy is dropped from memory; a run folder still has it
_NEGLIGIBLE_REST = 1e-9  # of a mixture, beyond the weights that all regions share


def start_regions(game: CheckedGame, population: int, most: int) -> Floats:
    """(R, X): the initial distribution, as the sum of up to `most` parts of neighbouring states."""
    initial = game.initial[population]
    parts = _halved(game, np.flatnonzero(initial), most)
    regions = np.zeros((len(parts), game.n_states))
    for region, cells in zip(regions, parts, strict=True):
        region[cells] = initial[cells]
    return regions


def state_regions(game: CheckedGame, most: int) -> Ints:
    """(X,): the index of each state's region, among up to `most` of neighbouring states."""
    regions = np.empty(game.n_states, dtype=int)
    for index, cells in enumerate(_halved(game, np.arange(game.n_states), most)):
        regions[cells] = index
    return regions


def _halved(game: CheckedGame, cells: Ints, parts: int) -> list[Ints]:
    """`cells` in parts of equal size, cut across their longer side again and again."""
    if (parts := min(parts, len(cells))) == 1:
        return [cells]
    y, x = np.divmod(cells, game.n_states if game.grid is None else game.grid.width)
    cells = cells[np.lexsort((y, x) if np.ptp(x) >= np.ptp(y) else (x, y))]
    cut = round(len(cells) * (parts // 2) / parts)
    return _halved(game, cells[:cut], parts // 2) + _halved(game, cells[cut:], parts - parts // 2)


class Columns(ABC):
    """One population's columns.

    Attributes:
        masses: (R,), each region's share of the population.
        strategies: every strategy that ever joined.
        members: the index of each column's strategy. The merged column has index 0.
    """

    def __init__(self, masses: Floats) -> None:
        self.masses = masses
        self.strategies: list[Table] = []
        self.members: list[int] = []
        self._digests: list[bytes | None] = []  # by column
        self._merged = np.ones((len(masses), 1))  # (R, strategies): what is in column 0

    @abstractmethod
    def add(self, strategy: Table) -> bool:
        """Give `strategy` a column unless an equal one has one, and say whether it was added."""

    @abstractmethod
    def _column_weights(self, weights: Floats) -> Floats:
        """(C,): one weight for each column over all regions, by which the lightest are chosen."""

    @abstractmethod
    def _merge(self, leaving: Ints, parts: Floats) -> Ints:
        """Mix the n `leaving` columns into the first, and return the others in their new order.

        `parts` (R, 1 + n) are the weights within the merged column, beginning with its own.
        """

    def _join(self, strategy: Table, digest: bytes) -> bool:
        """Record a new column for `strategy`, unless a column has the same `digest`."""
        if digest in self._digests:
            return False
        self.members.append(len(self.strategies))
        self.strategies.append(strategy)
        self._digests.append(digest)
        return True

    def mixed(self, mixtures: Floats) -> Self:
        """A copy with one region, and a column for each of the `mixtures` (K, R, C).

        It serves for utilities alone.
        """
        other = copy.copy(self)
        other.masses = np.ones(1)
        other.members = [0] * len(mixtures)
        return other

    def shares(self, weights: Floats) -> Floats:
        """Each strategy's share of the whole population."""
        shares = np.zeros(len(self.strategies))
        shares[: self._merged.shape[1]] = (self.masses * weights[:, 0]) @ self._merged
        shares[self.members[1:]] = self.masses @ weights[:, 1:]
        return shares

    def merge(self, weights: Floats, old: int, limit: int) -> tuple[Floats, Mask]:
        """Merge the lightest of the first `old` columns, until at most `limit` of them are left.

        Takes `weights` (R, C). Returns those of the same mixture, and which columns are old.
        """
        if old <= limit:
            return weights, np.arange(len(self.members)) < old
        lightest_first = np.argsort(self._column_weights(weights[:, 1:old]), kind="stable")
        leaving = 1 + lightest_first[: old - limit]
        merged = weights[:, [0, *leaving]]
        total = merged.sum(axis=1, keepdims=True)
        parts = np.full(merged.shape, 1 / merged.shape[1])
        np.divide(merged, total, out=parts, where=total > 0)
        staying = self._merge(leaving, parts)
        added = len(self.strategies) - self._merged.shape[1]
        self._merged = np.pad(self._merged * parts[:, :1], ((0, 0), (0, added)))
        for member, part in zip(np.take(self.members, leaving), parts.T[1:], strict=True):
            self._merged[:, member] = part
            if self.strategies[member].nbytes > _KEPT_BYTES:
                self.strategies[member] = np.empty(0)
        self.members = [self.members[column] for column in staying]
        # The first strategy, too, may now get a column again.
        self._digests = [None] + [self._digests[column] for column in staying[1:]]
        return np.hstack([total, weights[:, staying[1:]]]), staying < old


ColumnsT = TypeVar("ColumnsT", bound=Columns)


class ColumnEmpiricalGame(TabularEmpiricalGame, Generic[ColumnsT]):
    """One mixture for each population and region, over the population's columns.

    One pass of a column serves all regions, so its utilities for them count as one query.
    """

    def __init__(self, game: CheckedGame, columns: list[ColumnsT], max_columns: int | None) -> None:
        super().__init__(game)
        self.max_columns = max_columns
        self._columns = columns
        self.strategies = [population.strategies for population in columns]

    def add(self, population: int, strategy: Table) -> bool:
        if is_new := self._columns[population].add(strategy):
            self._changed()
        return is_new

    def _changed(self) -> None:
        sizes = [len(columns.members) for columns in self._columns for _ in columns.masses]
        masses = np.concatenate([columns.masses for columns in self._columns])
        self.simplices = Simplices(sizes, masses)
        lengths = (len(columns.masses) * len(columns.members) for columns in self._columns)
        edges = [0, *accumulate(lengths)]
        self._parts = list(zip(self._columns, map(slice, edges, edges[1:]), strict=True))
        self._last = None

    def _tables(self, flat: np.ndarray) -> list[tuple[ColumnsT, np.ndarray]]:
        """Each population's columns, and its part of a flat vector as (R, C)."""
        return [(each, flat[part].reshape(len(each.masses), -1)) for each, part in self._parts]

    def _count(self, asked: int) -> None:
        if self.answers_all_at_once or asked == self.simplices.size:
            asked = sum(len(columns.members) for columns in self._columns)
        super()._count(asked)

    def shares(self, weights: Floats) -> list[Floats]:
        return [columns.shares(table) for columns, table in self._tables(weights)]

    def weights_of(self, shares: list[Floats]) -> Floats:
        pairs = zip(self._columns, shares, strict=True)
        return super().weights_of([np.tile(row, len(columns.masses)) for columns, row in pairs])

    @property
    def _limit(self) -> int | None:
        """The most old columns. Without reserves, they are the merged one and the heaviest."""
        return 2 if self.reserves == 0 else self.max_columns

    def shrink(self, weights: Floats, old: Mask) -> tuple[Floats, Mask]:
        if old.all() or not self._limit:
            return weights, old
        tables, masks = [], []
        for (columns, table), (_, part) in zip(self._tables(weights), self._parts, strict=True):
            merged, is_old = columns.merge(table, old[part].sum() // len(table), self._limit)
            tables.append(merged)
            masks.append(np.tile(is_old, len(merged)))
        self._changed()
        return np.concatenate(tables, axis=None), np.concatenate(masks)

    def without_regions(self, weights: Floats) -> Reduced:
        """Its strategies are the columns, played in all regions, and the rest of the mixture."""
        if len(self.simplices.sizes) == len(self._columns):
            return super().without_regions(weights)
        # For each population, (strategies, R, C): each strategy's weights in this game.
        pairs = [_decomposed(table) for _, table in self._tables(weights)]
        bases, starts = zip(*pairs, strict=True)
        smaller = self._of_mixtures(bases)

        def in_this_game(mixture: Floats) -> Floats:
            pairs = zip(smaller.simplices.split(mixture), bases, strict=True)
            return np.concatenate([np.tensordot(part, basis, 1) for part, basis in pairs], None)

        return smaller, np.concatenate(starts), in_this_game

    def restrict(self, keep: Mask) -> EmpiricalGame:
        masks = self.simplices.split(keep)
        return self._of_mixtures([np.eye(len(mask))[mask, None] for mask in masks])

    def _of_mixtures(self, mixtures: Sequence[Floats]) -> EmpiricalGame:
        """The game with one region whose strategies are each population's `mixtures` (K, R, C)."""
        game = copy.copy(self)
        pairs = zip(self._columns, mixtures, strict=True)
        game._columns = [columns.mixed(tables) for columns, tables in pairs]
        game._changed()
        return game


def _decomposed(table: Floats) -> tuple[Floats, Floats]:
    """Write a mixture (R, C) as a mixture of the columns, and of what its regions do not share.

    Returns those strategies, each as weights (R, C), and their weights.
    """
    regions, columns = table.shape
    basis = np.eye(columns)[:, None].repeat(regions, axis=1)
    common = table.min(axis=0)
    rest = 1 - common.sum()
    if rest < _NEGLIGIBLE_REST:
        return basis, common
    return np.concatenate([basis, [(table - common) / rest]]), np.append(common, rest)
