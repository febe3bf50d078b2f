"""Exact scores: values and regret by dynamic programming."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from egta.history import Row
from mfg_envs import MeanField
from mfg_envs.inputs.checks import Floats, overflow
from mfg_envs.tabular.frozen import freeze
from mfg_envs.tabular.rules import CheckedGame
from mfg_envs.tabular.stationary import FrozenStationaryGame
from oracles.exact import OptimalPlay, SolvedMDP, one_hot


@dataclass(frozen=True, eq=False)
class Score:
    """How good a policy is when everyone plays it.

    Attributes:
        regret: the sum of `regrets`.
        regrets: (N,), what one player of each population gains by a best response.
        values: (N,), what each earns without one.
        mean_field: the one that the policy induces. In a particle game, a sample of it.
        regret_low, regret_high: in a particle game, the 95% interval of `regret`, which is then
            an estimated lower bound.
    """

    regret: float
    regrets: Floats
    values: Floats
    mean_field: Any = field(repr=False)
    regret_low: float | None = None
    regret_high: float | None = None


def _transient_regret(frozen: FrozenStationaryGame, plans: list[OptimalPlay]) -> float:
    """What one-shot deviations gain in the transient states, which regret does not see."""
    total = 0.0
    for population, policy in enumerate(frozen.policy):
        q = plans[population].q[0]
        losses = np.where(policy[0] > 0, q.max(axis=-1, keepdims=True) - q, 0)
        total += frozen.transient_visits(population) @ (policy[0] * losses).sum(axis=-1)
    return float(total)


class Evaluation(SolvedMDP):
    """A mean field's score, with the frozen game and the optimal play that it took to find it."""

    value_margin = 0.0  # since nothing is sampled

    def __init__(
        self, rules: CheckedGame, mean_field: MeanField, values: Floats | None = None
    ) -> None:
        """`values`, (N,), may be given where they are known already."""
        self.mean_field = mean_field
        with np.errstate(over="ignore", invalid="ignore"):
            super().__init__(freeze(rules, mean_field))
            values = self.frozen.crowd_values() if values is None else values
            regrets = np.maximum([plan.value for plan in self.plans] - values, 0)  # for rounding
            self.score = Score(float(regrets.sum()), regrets, values, mean_field)
        if not math.isfinite(self.score.regret + sum(values.tolist())):
            raise overflow()

    def figures(self) -> Row:
        """Its part of a history row."""
        score = self.score
        row: Row = {
            "regret": score.regret,
            "regrets": score.regrets.tolist(),
            "values": score.values.tolist(),
        }
        if isinstance(self.frozen, FrozenStationaryGame):
            row["transient_regret"] = _transient_regret(self.frozen, self.plans)
        return row

    def capture(self, strategy: np.ndarray, population: int) -> float | None:
        """Return the share of the possible gain that a strategy gets, or None if there is none.

        `strategy` is a table of actions (T, X) or of probabilities (T, X, A).
        """
        if np.array_equal(strategy, self.plans[population].actions):
            return 1.0
        policy = one_hot(strategy, self.frozen.rules.n_actions) if strategy.ndim == 2 else strategy
        value = self.score.values[population]
        gain = self.score.regrets[population]
        if gain <= 1e-12 * max(abs(value), 1):
            return None
        return float((self.frozen.value(policy, population) - value) / gain)
