"""What a meta-solver may ask of an empirical game."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from egta.empirical.simplices import Simplices
from egta.empirical.strategy import AnyStrategy
from egta.history import Row
from mfg_envs.games.kinds import AnyCheckedGame
from mfg_envs.inputs.checks import Floats

Mask = NDArray[np.bool_]
Member = TypeVar("Member", bound=AnyStrategy)  # of a strategy set
_DIFFERENCE_STEP = 1e-6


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
    """

    is_exact = False
    rounding = 0.0
    is_coupled = False
    answers_all_at_once = False
    players = 0
    max_columns: int | None = None
    _last: tuple[bytes, tuple[Any, Floats]] | None = None  # the last weights, and their payoffs

    def __init__(self, rules: AnyCheckedGame) -> None:
        self.rules = rules
        self.strategies: list[list[Member]] = [[] for _ in range(rules.n_populations)]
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

    def shares(self, weights: Floats) -> list[Floats]:
        """For each population, each strategy's share of it."""
        return self.simplices.split(weights)

    def weights_of(self, shares: list[Floats]) -> Floats:
        """The inverse of `shares`, up to scale, while no strategy has been merged or retired."""
        return self.simplices.normalise(np.concatenate(shares))

    def pool(self, weights: Floats, old: Mask) -> tuple[Floats, Mask]:
        """Merge the old strategies beyond `max_columns`, or retire those that have no weight.

        Takes the `weights` (K,) and the mask of the `old` strategies, and lays both out anew.
        """
        return weights, old

    def keep_columns(self, old_sizes: list[int]) -> None:
        """Raise `max_columns` for good, so that simplices of these sizes need no merging."""
        if self.max_columns:
            self.max_columns = max(self.max_columns, *old_sizes)

    def _is_new(self, population: int, *arrays: np.ndarray) -> bool:
        known = len(self._digests)
        self._digests.add((population, digest(*arrays)))
        return len(self._digests) > known

    def _append(self, population: int, strategy: Member) -> None:
        self.strategies[population].append(strategy)
        self._changed()

    def _changed(self) -> None:
        """Bring up to date what depends on the set of strategies."""
        self.simplices = Simplices(list(map(len, self.strategies)))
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

    def without_regions(
        self, weights: Floats
    ) -> tuple["EmpiricalGame", Floats, Callable[[Floats], Floats]]:
        """A game with one simplex for each population, in which `weights` are a mixture too.

        Returns that game, the mixture's weights there, and a function that maps weights back.
        """
        return self, weights, np.copy

    def restrict(self, keep: Mask) -> "EmpiricalGame":
        """The game of the strategies in `keep` alone. Its queries add to this game's counts."""
        raise NotImplementedError
