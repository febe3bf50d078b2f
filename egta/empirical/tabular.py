"""What the empirical games of a tabular game share: exact scores."""

import copy
from abc import abstractmethod
from typing import Self

import numpy as np

from egta.empirical.base import EmpiricalGame, Mask
from egta.empirical.strategy import Table
from egta.evaluation import Evaluation
from mfg_envs import MeanField
from mfg_envs.inputs.checks import Floats
from mfg_envs.tabular.rules import Rules

_DIFFERENCE_STEP = 1e-6


class TabularEmpiricalGame(EmpiricalGame):
    """Strategies are tables, and any mixture's mean field can be worked out exactly."""

    is_exact = True

    def __init__(self, rules: Rules) -> None:
        super().__init__(rules.n_populations)
        self.rules = rules
        self._last: tuple[bytes, MeanField, Floats] | None = None
        self._evaluated: tuple[MeanField, Evaluation] | None = None

    @property
    def rounding(self) -> float:  # type: ignore[override]
        return self.rules.rounding

    def add(self, population: int, strategy: Table) -> bool:
        if is_new := self._is_new(population, strategy):
            self._append(population, strategy)
        return is_new

    def _changed(self) -> None:
        super()._changed()
        self._last = None

    @abstractmethod
    def _play(self, weights: Floats) -> tuple[MeanField, Floats]:
        """The mixture's exact mean field, and every strategy's utility against it."""

    def payoffs(self, weights: Floats) -> tuple[MeanField, Floats]:
        key = weights.tobytes()
        if self._last is None or self._last[0] != key:
            self._last = key, *self._play(weights)
        return self._last[1:]

    def utilities(self, weights: Floats, only: Mask | None = None) -> Floats:
        utilities = self.payoffs(weights)[1]
        asked = utilities if only is None else utilities[only]
        self.counts.queries += len(asked)
        return asked

    def _values(self, weights: Floats, utilities: Floats) -> Floats:
        """(N,): what each population earns."""
        return self.simplices.sums(weights * utilities)

    def evaluate(self, weights: Floats) -> Evaluation:
        """The mixture's exact score."""
        mean_field, utilities = self.payoffs(weights)
        if self._evaluated is None or self._evaluated[0] is not mean_field:
            values = self._values(weights, utilities)
            self._evaluated = mean_field, Evaluation(self.rules, mean_field, values)
        return self._evaluated[1]

    def target(self, weights: Floats) -> Evaluation:
        """The mixture's crowd as the simulator sees it, for an oracle to reply to."""
        return self.evaluate(weights)

    def jacobian(self, weights: Floats, utilities: Floats) -> Floats:
        """By finite differences, which count as queries."""
        columns, step = [], max(_DIFFERENCE_STEP, self.rounding**0.5)
        for k, population in enumerate(self.simplices.population):
            moved = weights.copy()
            moved[self.simplices.slices[population]] *= 1 - step
            moved[k] += step
            columns.append((self.utilities(moved) - utilities) / step)
        return np.stack(columns, axis=1)

    def restrict(self, keep: Mask) -> Self:
        smaller = copy.copy(self)
        smaller.strategies = [
            [own[k] for k in np.flatnonzero(kept).tolist()]
            for own, kept in zip(self.strategies, self.simplices.split(keep), strict=True)
        ]
        smaller._changed()
        return smaller
