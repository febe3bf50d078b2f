"""Exact scores: values and regret by dynamic programming."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from egta.history import Row
from mfg_envs import Game, MeanField
from mfg_envs.games.kinds import tabular_rules
from mfg_envs.inputs.checks import Floats, overflow
from mfg_envs.tabular.forward import induce
from mfg_envs.tabular.frozen import checked_policy, freeze
from mfg_envs.tabular.rules import CheckedGame
from oracles.exact import backward_induction


@dataclass(frozen=True, eq=False)
class Score:
    """How good a policy is when everyone plays it.

    Attributes:
        regret: the sum of `regrets`.
        regrets: (N,), what one player of each population gains by a best response.
        values: (N,), what each earns without one.
        mean_field: the one that the policy induces.
    """

    regret: float
    regrets: Floats
    values: Floats
    mean_field: MeanField = field(repr=False)


class Evaluation:
    """A mean field's score, with the frozen game and the optimal play that it took to find it."""

    def __init__(
        self, rules: CheckedGame, mean_field: MeanField, values: Floats | None = None
    ) -> None:
        """`values`, (N,), may be given where they are known already."""
        with np.errstate(over="ignore", invalid="ignore"):
            self.frozen = freeze(rules, mean_field)
            values = self.frozen.crowd_values() if values is None else values
            self.plans = [backward_induction(self.frozen, i) for i in range(rules.n_populations)]
            regrets = np.maximum([plan.value for plan in self.plans] - values, 0)  # for rounding
            self.score = Score(float(regrets.sum()), regrets, values, mean_field)
        if not math.isfinite(self.score.regret + sum(values.tolist())):
            raise overflow()

    def figures(self) -> Row:
        """Its part of a history row."""
        score = self.score
        return {
            "regret": score.regret,
            "regrets": score.regrets.tolist(),
            "values": score.values.tolist(),
        }

    @property
    def mean_field(self) -> MeanField:
        """The one that was evaluated."""
        return self.score.mean_field

    def capture(self, policy: Floats, population: int) -> float | None:
        """The share of the possible gain that `policy` gets; None if there is none to get."""
        value = self.score.values[population]
        gain = self.score.regrets[population]
        if gain <= 1e-12 * max(abs(value), 1):
            return None
        return float((self.frozen.value(policy, population) - value) / gain)


def evaluate(game: Game, policy: ArrayLike) -> Score:
    """Score `policy`, (N, T, X, A), against the mean field that it induces."""
    rules = tabular_rules(
        game, "evaluate", "egta.rollout plays a result, whose regret is estimated"
    )
    return Evaluation(rules, induce(rules, checked_policy(rules, policy))).score
