"""What a meta-solver may ask of an empirical game."""

import hashlib
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from egta.empirical.simplices import Simplices
from egta.empirical.strategy import Strategy
from mfg_envs.inputs.checks import Floats

Mask = NDArray[np.bool_]


@dataclass
class QueryCounts:
    """What the simulator has been asked for."""

    queries: int = 0
    rollouts: int = 0


def fingerprint(*arrays: np.ndarray) -> bytes:
    """The same for the same numbers."""
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest()


class EmpiricalGame(ABC):
    """Weights and utilities are flat vectors (K,), laid out as `simplices` says.

    Attributes:
        is_exact: whether utilities are free of noise. If so, it has `jacobian` and `restrict`.
        rounding: if they are, their relative rounding.
        answers_all_at_once: whether asking for some utilities costs as much as asking for all.
    """

    is_exact = False
    rounding = 0.0
    answers_all_at_once = False

    def __init__(self, populations: int) -> None:
        self.strategies: list[list[Strategy]] = [[] for _ in range(populations)]
        self.counts = QueryCounts()
        self._fingerprints: set[tuple[int, bytes]] = set()

    @abstractmethod
    def add(self, population: int, strategy: Strategy) -> bool:
        """Add `strategy` unless it is in the set already, and say whether it was added."""

    @abstractmethod
    def utilities(self, weights: Floats, only: Mask | None = None) -> Floats:
        """u(s, mu) of every strategy s, or of those in `only`. Each value is one query."""

    @abstractmethod
    def payoffs(self, weights: Floats) -> tuple[Any, Floats]:
        """The mixture's crowd and all utilities, for scoring. Uncounted, so not for solvers."""

    @abstractmethod
    def kept_bytes(self, strategies: int, table_bytes: float) -> float:
        """An estimate of the memory of one population's strategies, each of `table_bytes`."""

    def shares(self, weights: Floats) -> list[Floats]:
        """For each population, each strategy's share of it."""
        return self.simplices.split(weights)

    def pool(self, weights: Floats, old: Mask) -> tuple[Floats, Mask]:
        """Make room after strategies join. Returns the mixture and the mask, laid out anew."""
        return weights, old

    def _is_new(self, population: int, *arrays: np.ndarray) -> bool:
        mark = population, fingerprint(*arrays)
        known = mark in self._fingerprints
        self._fingerprints.add(mark)
        return not known

    def _append(self, population: int, strategy: Strategy) -> None:
        self.strategies[population].append(strategy)
        self._changed()

    def _changed(self) -> None:
        self.simplices = Simplices([len(own) for own in self.strategies])

    def begin_iteration(self, seed: int) -> None:  # noqa: B027
        """Take the seed of any random numbers that the simulator draws anew each iteration."""

    def subsample(self) -> "EmpiricalGame | None":
        """The same strategies with far fewer players, if every query must simulate them all."""
        return None

    def totals(self) -> dict[str, int]:
        """What has been spent so far, under the history's keys."""
        rollouts = {} if self.is_exact else {"rollouts": self.counts.rollouts}
        return {"utility_queries": self.counts.queries, **rollouts}

    def jacobian(self, weights: Floats, utilities: Floats) -> Floats:
        """(K, K): column l is how utilities change as weight moves toward strategy l.

        A constant may be added to a population's rows of any column.
        """
        raise NotImplementedError

    def restrict(self, keep: Mask) -> Self:
        """The game of the strategies in `keep` alone. Its queries add to this game's tally."""
        raise NotImplementedError
