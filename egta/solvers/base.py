"""What a meta-solver is."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

from egta.empirical.base import EmpiricalGame, Mask
from mfg_envs.inputs.checks import Floats

MAX_STEPS = 10**9


@dataclass(frozen=True)
class Problem:
    """An empirical game to solve.

    Attributes:
        previous: (K,), the last iteration's weights, with zero for the new strategies.
        old: (K,), false for the new strategies. If there are none, the last solution was not
            accurate enough, and the solver should carry on from it.
        seed: for any random choice.
    """

    empirical: EmpiricalGame
    previous: Floats
    old: Mask
    seed: int = 0


@dataclass(frozen=True)
class Solution:
    """Weights (K,), and any figures for the history."""

    weights: Floats
    figures: dict[str, float | None] = field(default_factory=dict)


class Solver(ABC):
    """Like an oracle, it may have `reset`, `state_dict` and `load_state_dict`."""

    needs_exact_payoffs = False
    # The oracle replies to this share of its last target, plus the rest of the new solution.
    smoothing = 0.0

    @abstractmethod
    def solve(self, problem: Problem) -> Solution:
        """An approximate equilibrium of the empirical game."""
