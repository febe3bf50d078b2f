"""What the empirical games of a tabular game share: any mixture can be evaluated exactly."""

import copy

import numpy as np

from egta.empirical.base import EmpiricalGame, Mask
from egta.empirical.strategy import Table
from egta.scoring.exact import Evaluation
from mfg_envs import MeanField
from mfg_envs.inputs.checks import Floats, Ints
from mfg_envs.tabular.rules import CheckedGame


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

    def restrict(self, keep: Mask) -> EmpiricalGame:
        smaller = copy.copy(self)
        smaller._keep_only([np.flatnonzero(mask) for mask in self.simplices.split(keep)])
        smaller._changed()
        return smaller

    def _keep_only(self, kept: list[Ints]) -> None:
        """Keep these indices of each population. The lists are shared, so they are replaced."""
        pairs = zip(self.strategies, kept, strict=True)
        self.strategies = [[strategies[k] for k in indices] for strategies, indices in pairs]
