"""What a meta-solver may ask of an empirical game, and how weights and strategies are laid out.

A tabular strategy is stored as actions (T, X) if it is deterministic, and else as probabilities
(T, X, A), which are float32 if it is large and soft. A simulator's is a `Strategy` object.
"""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from egta.history import Row
from mfg_envs.core.policy import Strategy
from mfg_envs.kinds import AnyCheckedGame
from mfg_envs.validation import Floats, Mask
from oracles.base import entries_under
from oracles.exact import one_hot
from oracles.policies import strategy_from_arrays

Table = NDArray[Any]
AnyStrategy = Table | Strategy
Member = TypeVar("Member", bound=AnyStrategy)  # of a strategy set
Reduced = tuple["EmpiricalGame", Floats, Callable[[Floats], Floats]]  # see `without_regions`
_DIFFERENCE_STEP = 1e-6
_NEGLIGIBLE = 1e-4  # a weight
MIN_WEIGHT = 1e-16


def compact(policy: Table, n_actions: int) -> Table:
    """The smaller form of `policy`. A deterministic one takes a byte a state, not 8A."""
    if policy.ndim == 3:
        if policy.max(axis=-1).min() < 1:
            return np.ascontiguousarray(policy)
        policy = policy.argmax(axis=-1)
    return np.ascontiguousarray(policy, dtype=np.min_scalar_type(n_actions))


def expand(strategy: Table, n_actions: int) -> Floats:
    """Probabilities (T, X, A)."""
    if strategy.ndim == 2:
        return one_hot(strategy, n_actions)
    if strategy.dtype == np.float64:
        return strategy
    return strategy / strategy.sum(axis=-1, keepdims=True, dtype=np.float64)


def to_arrays(name: str, strategy: AnyStrategy) -> dict[str, np.ndarray]:
    """A table under `name`, or another strategy's arrays under `name/...`."""
    if not isinstance(strategy, np.ndarray):
        return {f"{name}/{key}": array for key, array in strategy.arrays().items()}
    return {name: strategy}


def from_arrays(name: str, arrays: Mapping[str, np.ndarray]) -> AnyStrategy:
    """The inverse of `to_arrays`."""
    if name in arrays:
        return arrays[name]
    return strategy_from_arrays(entries_under(f"{name}/", arrays))


def all_from_arrays(prefix: str, arrays: Mapping[str, np.ndarray]) -> list[AnyStrategy]:
    """The strategies whose names begin with `prefix`, in the order in which they were stored."""
    names = dict.fromkeys(key.partition("/")[0] for key in arrays)
    return [from_arrays(name, arrays) for name in names if name.startswith(prefix)]


class Simplices:
    """A product of simplices: one for each population, or for each start region of each.

    Vectors are (K,): all strategies, by simplex.

    Attributes:
        sizes: the number of strategies in each.
        masses: the share of its population that plays by each.
        simplex_of: (K,), the simplex of each entry.
    """

    def __init__(self, sizes: Sequence[int], masses: Floats | None = None) -> None:
        self.sizes = list(sizes)
        self.masses = np.ones(len(sizes)) if masses is None else masses
        self.simplex_of = np.repeat(np.arange(len(sizes)), sizes)
        self.size = len(self.simplex_of)
        self._starts = np.cumsum([0, *sizes[:-1]])
        self.slices = [slice(s, s + n) for s, n in zip(self._starts.tolist(), sizes, strict=True)]

    def split(self, vector: NDArray[np.generic]) -> list[NDArray]:
        """Each simplex's part."""
        return [vector[part] for part in self.slices]

    def sums(self, vector: Floats) -> Floats:
        """A sum for each simplex, along the first axis."""
        return np.add.reduceat(vector, self._starts)

    def normalise(self, weights: Floats) -> Floats:
        return weights / self.sums(weights)[self.simplex_of]

    def floored(self, weights: Floats) -> Floats:
        """The same mixture, in which no weight is so low that it could not grow again."""
        return self.normalise(np.maximum(weights, MIN_WEIGHT))

    def uniform(self) -> Floats:
        return self.normalise(np.ones(self.size))

    def excess(self, weights: Floats, utilities: Floats) -> Floats:
        """The advantages: each utility less the mixture's mean utility on its simplex."""
        return utilities - self.sums(weights * utilities)[self.simplex_of]

    def maxima(self, vector: Floats) -> Floats:
        return np.maximum.reduceat(vector, self._starts)

    def regret(self, weights: Floats, utilities: Floats) -> float:
        """The regret within the empirical game, summed over populations."""
        gaps = self.maxima(utilities) - self.sums(weights * utilities)
        return max(float((self.masses * gaps).sum()), 0.0)

    def among(self, old_sizes: Sequence[int]) -> Mask:
        """(K,): true for the first `old_sizes` strategies of each simplex."""
        rank = np.arange(self.size) - self._starts[self.simplex_of]
        return rank < np.asarray(old_sizes)[self.simplex_of]

    def project(self, weights: Floats, keep: Mask) -> Floats:
        """The Euclidean projection of a mixture onto the face where only `keep` has weight.

        The kept weights sum to at most one, so the nearest point adds the same amount to each.
        """
        kept = weights * keep
        share = (1 - self.sums(kept)) / self.sums(keep.astype(float))
        return kept + keep * np.maximum(share, 0)[self.simplex_of]


@dataclass
class QueryCounts:
    """What the simulator has been asked for."""

    queries: int = 0
    rollouts: int = 0


def digest(*arrays: np.ndarray) -> bytes:
    """A hash, which is the same for the same numbers."""
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest()


class EmpiricalGame(ABC, Generic[Member]):
    """The game restricted to the strategies found so far.

    Weights and utilities are flat vectors (K,), laid out as `simplices` says.

    Attributes:
        is_exact: whether utilities are free of noise. If so, it has `jacobian` and `restrict`.
        rounding: if they are, their relative rounding error.
        is_coupled: whether they come from a forward equation whose transitions read the mean field.
        answers_all_at_once: whether asking for some utilities costs as much as asking for all.
        players: how many players a sampled utility is the mean of; 0 if utilities are exact.
        max_columns: how many old strategies keep a weight of their own, if the rest are merged.
        reserves: how many strategies without weight keep their place, if the rest retire.
    """

    is_exact = False
    rounding = 0.0
    is_coupled = False
    answers_all_at_once = False
    players = 0
    max_columns: int | None = None
    reserves: int | None = None
    _last: tuple[bytes, tuple[Any, Floats]] | None = None  # the last weights, and their payoffs

    def __init__(self, game: AnyCheckedGame) -> None:
        self.game = game
        self.strategies: list[list[Member]] = [[] for _ in range(game.n_populations)]
        # For each population, the indices of the strategies that are not retired.
        self._active: list[list[int]] = [[] for _ in self.strategies]
        self.counts = QueryCounts()
        self._digests: set[tuple[int, bytes]] = set()

    @abstractmethod
    def add(self, population: int, strategy: Member) -> bool:
        """Add `strategy` unless it is in the set already, and say whether it was added."""

    @abstractmethod
    def _payoffs(self, weights: Floats) -> tuple[Any, Floats]:
        """Work out what `payoffs` returns."""

    def payoffs(self, weights: Floats) -> tuple[Any, Floats]:
        """The mixture's mean field, if that is kept, and every strategy's utility against it.

        This is for scoring. It counts no queries, so meta-solvers must use `utilities`.
        """
        if self._last is None or self._last[0] != weights.tobytes():
            self._last = weights.tobytes(), self._payoffs(weights)
        return self._last[1]

    def regret(self, weights: Floats) -> float:
        """The empirical regret of a mixture that the loop reports, which costs no further query."""
        return self.simplices.regret(weights, self.payoffs(weights)[1])

    def utilities(self, weights: Floats, only: Mask | None = None) -> Floats:
        """u(s, mu) against the mean field mu of the mixture `weights` (K,), counted as queries.

        It is given for every strategy s, or for those in the mask `only` (K,).
        """
        utilities = self.payoffs(weights)[1]
        asked = utilities if only is None else utilities[only]
        self._count(len(asked))
        return asked

    def _count(self, asked: int) -> None:
        self.counts.queries += asked

    def active(self, population: int) -> list[Member]:
        """The strategies that have a place in the weights."""
        return [self.strategies[population][k] for k in self._active[population]]

    def shares(self, weights: Floats) -> list[Floats]:
        """For each population, each strategy's share of it."""
        parts = zip(self._active, self.simplices.split(weights), self.strategies, strict=True)
        return [np.bincount(k, part, len(everyone)).astype(float) for k, part, everyone in parts]

    def weights_of(self, shares: list[Floats]) -> Floats:
        """The inverse of `shares`, up to scale, while no strategy has been merged or retired."""
        return self.simplices.normalise(np.concatenate(shares))

    def shrink(self, weights: Floats, old: Mask) -> tuple[Floats, Mask]:
        """Merge the old strategies beyond `max_columns`, or retire those that have no weight.

        Takes the `weights` (K,) and the mask of the `old` strategies, and lays both out anew.
        """
        if self.reserves is None or old.all():
            return weights, old
        keep = ~old | (weights > _NEGLIGIBLE)
        for kept in self.simplices.split(keep):
            kept[np.flatnonzero(~kept)[::-1][: self.reserves]] = True
        if keep.all():
            return weights, old
        self._retire(keep)
        return self.simplices.normalise(weights[keep]), old[keep]

    def _retire(self, keep: Mask) -> None:
        """Leave only the strategies in `keep` (K,) active."""
        pairs = zip(self._active, self.simplices.split(keep), strict=True)
        self._active = [list(compress(active, kept)) for active, kept in pairs]
        self._changed()

    def keep_columns(self, old_sizes: list[int]) -> None:
        """Raise `max_columns` for good, so that simplices of these sizes need no merging."""
        if self.max_columns:
            self.max_columns = max(self.max_columns, *old_sizes)

    def _is_new(self, population: int, *arrays: np.ndarray) -> bool:
        known = len(self._digests)
        self._digests.add((population, digest(*arrays)))
        return len(self._digests) > known

    def _append(self, population: int, strategy: Member) -> None:
        self._active[population].append(len(self.strategies[population]))
        self.strategies[population].append(strategy)
        self._changed()

    def _changed(self) -> None:
        """Bring up to date what depends on the set of strategies."""
        self.simplices = Simplices(list(map(len, self._active)))
        self._last = None

    def begin_iteration(self, seed: int) -> None:
        """Take the seed of any random numbers that the simulator draws anew each iteration."""

    def begin_solve(self, weights: Floats) -> None:
        """Take the mixture from which the meta-solver is about to start."""

    def subsample(self) -> "EmpiricalGame | None":
        """The same strategies with far fewer players, if every query must simulate them all."""
        return None

    def totals(self) -> Row:
        """What has been spent so far, under the history's keys."""
        rollouts: Row = {} if self.is_exact else {"rollouts": self.counts.rollouts}
        return {"utility_queries": self.counts.queries, **rollouts}

    def jacobian(self, weights: Floats, utilities: Floats) -> Floats:
        """(K, K): column l is how utilities change as weight moves toward strategy l.

        A constant may be added to a population's rows of any column. By default the columns are
        finite differences, which count as queries.
        """
        step = max(_DIFFERENCE_STEP, self.rounding**0.5)
        jacobian = np.zeros((len(weights), len(weights)))
        for k, simplex in enumerate(self.simplices.simplex_of):
            if weights[k] < 1:  # otherwise no weight can move toward it
                moved = weights.copy()
                moved[self.simplices.slices[simplex]] *= 1 - step
                moved[k] += step
                jacobian[:, k] = (self.utilities(moved) - utilities) / step
        return jacobian

    def without_regions(self, weights: Floats) -> Reduced:
        """A game with one simplex for each population, in which `weights` are a mixture too.

        Returns that game, the mixture's weights there, and a function that maps weights back.
        """
        return self, weights, np.copy

    def restrict(self, keep: Mask) -> "EmpiricalGame":
        """The game of the strategies in `keep` alone. Its queries add to this game's counts."""
        raise NotImplementedError
