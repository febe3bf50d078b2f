"""What the empirical games of a tabular game share: any mixture can be evaluated exactly."""

import copy
from typing import Self

import numpy as np

from egta.empirical.base import EmpiricalGame, Mask
from egta.empirical.strategy import Table
from egta.evaluation import Evaluation
from mfg_envs.inputs.checks import Floats
from mfg_envs.tabular.rules import CheckedGame

_DIFFERENCE_STEP = 1e-6


class TabularEmpiricalGame(EmpiricalGame):
    """Strategies are tables."""

    rules: CheckedGame
    is_exact = True
    _evaluation: Evaluation | None = None

    @property
    def rounding(self) -> float:  # type: ignore[override]
        return self.rules.rounding

    def add(self, population: int, strategy: Table) -> bool:
        if is_new := self._is_new(population, strategy):
            self._append(population, strategy)
        return is_new

    def _values(self, weights: Floats, utilities: Floats) -> Floats | None:
        """(N,): what each population earns, if the utilities show that."""
        return self.simplices.sums(weights * utilities)

    def evaluate(self, weights: Floats) -> Evaluation:
        """The mixture's exact values and regret."""
        mean_field, utilities = self.payoffs(weights)
        if self._evaluation is None or self._evaluation.mean_field is not mean_field:
            self._evaluation = Evaluation(self.rules, mean_field, self._values(weights, utilities))
        return self._evaluation

    def target(self, weights: Floats) -> Evaluation:
        """The mixture's mean field as the simulator sees it, for an oracle to respond to."""
        return self.evaluate(weights)

    def jacobian(self, weights: Floats, utilities: Floats) -> Floats:
        """By finite differences, which count as queries."""
        step = max(_DIFFERENCE_STEP, self.rounding**0.5)
        columns = []
        for k, population in enumerate(self.simplices.population):
            moved = weights.copy()
            moved[self.simplices.slices[population]] *= 1 - step
            moved[k] += step
            columns.append((self.utilities(moved) - utilities) / step)
        return np.stack(columns, axis=1)

    def restrict(self, keep: Mask) -> Self:
        smaller = copy.copy(self)
        smaller._keep_only([np.flatnonzero(own) for own in self.simplices.split(keep)])
        smaller._changed()
        return smaller

    def _keep_only(self, kept: list[np.ndarray]) -> None:
        """Keep these indices of each population. The lists are shared, so they are replaced."""
        self.strategies = [
            [own[k] for k in ks] for own, ks in zip(self.strategies, kept, strict=True)
        ]
