"""What a meta-solver may ask of an empirical game."""

import copy
import hashlib
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from egta.empirical.simplices import Simplices
from egta.empirical.strategy import Strategy
from mfg_envs import Game, MeanField
from mfg_envs.inputs.checks import Floats

Mask = NDArray[np.bool_]

_DIFFERENCE_STEP = 1e-6


@dataclass
class Tally:
    """What the simulator has been asked for."""

    queries: int = 0
    rollouts: int = 0


class EmpiricalGame(ABC):
    """Weights and utilities are flat vectors (K,), laid out as `simplices` says."""

    def __init__(self, game: Game) -> None:
        self.game = game
        self.strategies: list[list[Strategy]] = [[] for _ in range(game.n_populations)]
        self.tally = Tally()
        self._seed = 0
        self._fingerprints: set[tuple[int, bytes]] = set()
        self._last: tuple[bytes, MeanField, Floats] | None = None

    def add(self, population: int, strategy: Strategy) -> bool:
        """Add `strategy` unless it is in the set already, and say whether it was added."""
        if not self._is_new(population, strategy):
            return False
        self._append(population, strategy)
        return True

    def _is_new(self, population: int, table: Strategy) -> bool:
        fingerprint = population, hashlib.sha256(table.tobytes()).digest()
        known = fingerprint in self._fingerprints
        self._fingerprints.add(fingerprint)
        return not known

    def _append(self, population: int, strategy: Strategy) -> None:
        self.strategies[population].append(strategy)
        self._changed()

    def _changed(self) -> None:
        self.simplices = Simplices([len(own) for own in self.strategies])
        self._last = None

    @abstractmethod
    def _play(self, weights: Floats) -> tuple[MeanField, Floats]:
        """The mixture's exact mean field, and every strategy's utility against it."""

    def measure(self, weights: Floats) -> tuple[MeanField, Floats]:
        """The same, for scoring a run. It is not counted, so no solver may call it."""
        key = weights.tobytes()
        if self._last is None or self._last[0] != key:
            self._last = key, *self._play(weights)
        return self._last[1:]

    def utilities(self, weights: Floats, only: Mask | None = None) -> Floats:
        """u(s, mu) of every strategy s, or of those in `only`. Each value is one query."""
        utilities = self.measure(weights)[1]
        asked = utilities if only is None else utilities[only]
        self.tally.queries += len(asked)
        return asked

    def begin_iteration(self, seed: int) -> None:
        """Set the seed of any random numbers that the simulator draws."""
        self._seed = seed

    def estimate(self, weights: Floats) -> MeanField:
        """The mixture's mean field as the simulator sees it."""
        return self.measure(weights)[0]

    def jacobian(self, weights: Floats, utilities: Floats) -> Floats:
        """(K, K): column l is how utilities change as weight moves toward strategy l.

        A constant may be added to a population's rows of any column. This form takes finite
        differences, which count as queries.
        """
        columns = []
        for k, population in enumerate(self.simplices.population):
            moved = weights.copy()
            moved[self.simplices.slices[population]] *= 1 - _DIFFERENCE_STEP
            moved[k] += _DIFFERENCE_STEP
            columns.append((self.utilities(moved) - utilities) / _DIFFERENCE_STEP)
        return np.stack(columns, axis=1)

    def restrict(self, keep: Mask) -> Self:
        """The game of the strategies in `keep` alone. Its queries add to this game's tally."""
        smaller = copy.copy(self)
        smaller.strategies = [
            [own[k] for k in np.flatnonzero(kept).tolist()]
            for own, kept in zip(self.strategies, self.simplices.split(keep), strict=True)
        ]
        smaller._changed()
        return smaller
