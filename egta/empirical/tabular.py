"""What the empirical games of a tabular game share: any mixture can be evaluated exactly."""

import copy
from typing import Self

import numpy as np

from egta.empirical.base import EmpiricalGame, Mask
from egta.empirical.strategy import Table
from egta.scoring.exact import Evaluation
from mfg_envs import MeanField
from mfg_envs.inputs.checks import Floats, Ints
from mfg_envs.tabular.rules import CheckedGame

_DIFFERENCE_STEP = 1e-6


class TabularEmpiricalGame(EmpiricalGame[Table]):
    """Strategies are tables."""

    rules: CheckedGame
    is_exact = True
    _evaluated: tuple[MeanField, Evaluation] | None = None  # the last one of `payoffs`, scored

    @property
    def rounding(self) -> float:  # type: ignore[override]
        return self.rules.rounding

    def add(self, population: int, strategy: Table) -> bool:
        if is_new := self._is_new(population, strategy):
            self._append(population, strategy)
        return is_new

    def evaluate(self, weights: Floats) -> Evaluation:
        """The mixture's exact values and regret."""
        mean_field = self.payoffs(weights)[0]
        if self._evaluated is None or self._evaluated[0] is not mean_field:
            self._evaluated = mean_field, self._evaluation(weights)
        return self._evaluated[1]

    def _evaluation(self, weights: Floats) -> Evaluation:
        return Evaluation(self.rules, self.payoffs(weights)[0])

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
        smaller._keep_only([np.flatnonzero(mask) for mask in self.simplices.split(keep)])
        smaller._changed()
        return smaller

    def _keep_only(self, kept: list[Ints]) -> None:
        """Keep these indices of each population. The lists are shared, so they are replaced."""
        pairs = zip(self.strategies, kept, strict=True)
        self.strategies = [[strategies[k] for k in indices] for strategies, indices in pairs]
