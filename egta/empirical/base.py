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
from egta.evaluation import Appraisal
from mfg_envs import MeanField
from mfg_envs.inputs.checks import Floats
from mfg_envs.tabular.rules import Rules

Mask = NDArray[np.bool_]

_DIFFERENCE_STEP = 1e-6


@dataclass
class Tally:
    """What the simulator has been asked for."""

    queries: int = 0
    rollouts: int = 0


class EmpiricalGame(ABC):
    """Weights and utilities are flat vectors (K,), laid out as `simplices` says.

    Attributes:
        is_exact: whether utilities are free of noise, and smooth in the weights.
    """

    is_exact = True

    def __init__(self, rules: Rules) -> None:
        self.rules = rules
        self.strategies: list[list[Strategy]] = [[] for _ in range(rules.n_populations)]
        self.tally = Tally()
        self._seed = 0
        self._fingerprints: set[tuple[int, bytes]] = set()
        self._last: tuple[bytes, MeanField, Floats] | None = None
        self._appraised: tuple[MeanField, Appraisal] | None = None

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

    def appraise(self, weights: Floats) -> Appraisal:
        """The mixture's exact score."""
        mean_field, utilities = self.measure(weights)
        if self._appraised is None or self._appraised[0] is not mean_field:
            values = self.simplices.sums(weights * utilities)
            self._appraised = mean_field, Appraisal(self.rules, mean_field, values)
        return self._appraised[1]

    def target(self, weights: Floats) -> Appraisal:
        """The mixture's crowd as the simulator sees it, for an oracle to reply to."""
        return self.appraise(weights)

    def totals(self) -> dict[str, int]:
        """What has been spent so far, under the history's keys."""
        return {"utility_queries": self.tally.queries}

    def strategy_bytes(self) -> float:
        """An estimate of the memory that one strategy takes."""
        _, horizon, states, actions = self.rules.policy_shape
        return 17 * (horizon + 1) * states * actions  # rows are copied when their storage grows

    def jacobian(self, weights: Floats, utilities: Floats) -> Floats:
        """(K, K): column l is how utilities change as weight moves toward strategy l.

        A constant may be added to a population's rows of any column. This form takes finite
        differences, which count as queries.
        """
        columns, step = [], max(_DIFFERENCE_STEP, self.rules.rounding**0.5)
        for k, population in enumerate(self.simplices.population):
            moved = weights.copy()
            moved[self.simplices.slices[population]] *= 1 - step
            moved[k] += step
            columns.append((self.utilities(moved) - utilities) / step)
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
