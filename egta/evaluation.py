"""Exact scores: values and regret by dynamic programming."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from mfg_envs import Game, MeanField
from mfg_envs.inputs.checks import Floats, Ints
from mfg_envs.tabular.forward import induce
from mfg_envs.tabular.frozen import FrozenGame, checked_policy
from mfg_envs.tabular.game import checked_game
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


class Appraisal:
    """A crowd's score, with the frozen game and the exact replies that it took to find it."""

    def __init__(self, game: Game, mean_field: MeanField, values: Floats | None = None) -> None:
        """`values`, (N,), may be given where they are known already."""
        self.frozen = FrozenGame(game, mean_field)
        if values is None:
            values = np.einsum("itxa,itxa->i", mean_field.occupancy, self.frozen.rewards)
        solved = [backward_induction(self.frozen, i) for i in range(game.n_populations)]
        self.replies: list[Ints] = [actions for actions, _ in solved]  # each (T, X)
        regrets = np.maximum([value for _, value in solved] - values, 0)  # rounding may go below
        self.score = Score(float(regrets.sum()), regrets, values, mean_field)

    def capture(self, policy: Floats, population: int) -> float | None:
        """The share of the exact reply's gain that `policy` gets; None if there is none to get."""
        value, gain = self.score.values[population], self.score.regrets[population]
        if gain <= 1e-12 * max(abs(value), 1):
            return None
        return float((self.frozen.value(policy, population) - value) / gain)


def evaluate(game: Game, policy: ArrayLike) -> Score:
    """Score `policy`, (N, T, X, A), against the mean field that it induces."""
    return Appraisal(checked_game(game), induce(game, checked_policy(game, policy))).score
