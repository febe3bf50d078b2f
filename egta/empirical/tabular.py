"""What the empirical games of a tabular game share: any mixture can be evaluated exactly."""

import copy
from itertools import compress

from egta.empirical.base import EmpiricalGame, Mask
from egta.empirical.strategy import Table
from egta.scoring.exact import Evaluation
from mfg_envs import MeanField
from mfg_envs.inputs.checks import Floats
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
        pairs = zip(self.strategies, self.simplices.split(keep), strict=True)
        smaller.strategies = [list(compress(strategies, mask)) for strategies, mask in pairs]
        smaller._changed()
        return smaller
