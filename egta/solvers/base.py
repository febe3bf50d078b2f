"""What a meta-solver is given, what it learns from a query, and what it returns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Annotated

import numpy as np
from annotated_types import Interval

from egta.empirical.base import EmpiricalGame, Simplices
from mfg_envs.validation import NEGATIVE_TOLERANCE, SUM_TOLERANCE, Floats, InputError, Mask, floats

MAX_STEPS = 10**9

# Annotations of the solvers' options.
Steps = Annotated[int, Interval(ge=1, le=MAX_STEPS)]
Damping = Annotated[float, Interval(ge=0, le=0.99)]

Figures = dict[str, float | str | None]


@dataclass(frozen=True)
class Problem:
    """An empirical game to solve. Weights and utilities are flat vectors (K,).

    Attributes:
        previous: (K,), the last iteration's weights, with zero for the new strategies.
        old: (K,), false for the new strategies. If there are none, the last solution was not
            accurate enough, and the solver should carry on from it.
        seed: for any random choice.
        is_paper_loop: whether the paper's loop was asked for.
        inertia: what suits this loop and kind of game, for a solver that was given none.
        negligible_regret: any less is rounding error in the players' values.
    """

    empirical: EmpiricalGame
    previous: Floats
    old: Mask
    seed: int = 0
    is_paper_loop: bool = False
    inertia: float = 0.35
    negligible_regret: float = 0.0

    @property
    def simplices(self) -> list[slice]:
        """The parts of the weights that must each sum to one."""
        return self.empirical.simplices.slices

    def normalise(self, weights: Floats) -> Floats:
        """`weights`, scaled to sum to one on each simplex."""
        return self.empirical.simplices.normalise(weights)

    def utilities(self, weights: Floats) -> Floats:
        """Each strategy's utility against the mixture's mean field. These queries are counted."""
        return self.empirical.utilities(self.checked(weights, "the weights of a query")).copy()

    def checked(self, weights: object, name: str) -> Floats:
        """A copy of `weights`, if they are a mixture. An error message calls them `name`."""
        simplices = self.empirical.simplices
        vector = floats(weights, name)
        if vector.shape != (simplices.size,):
            raise InputError(f"{name} have shape {vector.shape}; expected ({simplices.size},)")
        error = np.abs(simplices.sums(vector) - 1).max()
        if not (vector.min() >= -NEGATIVE_TOLERANCE and error <= SUM_TOLERANCE):
            raise InputError(f"{name} must be finite, at least 0, and sum to one on each simplex")
        is_exact = error < 1e-12 and vector.min() >= 0
        return vector.copy() if is_exact else simplices.normalise(np.maximum(vector, 0))


class Point:
    """A mixture, and every strategy's utility against its mean field.

    Attributes:
        weights, utilities: (K,).
        advantages: (K,), each utility minus the mixture's average utility on its simplex.
        regret: the mixture's regret within the empirical game.
    """

    def __init__(self, simplices: Simplices, weights: Floats, utilities: Floats) -> None:
        self.weights = weights
        self.utilities = utilities
        self.advantages = simplices.excess(weights, utilities)
        self.regret = simplices.regret(weights, utilities)


def simulate(empirical: EmpiricalGame, weights: Floats) -> Point:
    """Query every strategy's utility at the mixture `weights`."""
    return Point(empirical.simplices, weights, empirical.utilities(weights))


def line_search(empirical: EmpiricalGame, point: Point, candidates: Iterable[Floats]) -> Point:
    """The first of the `candidates`, normalised, with less regret than `point`; or else `point`."""
    for weights in candidates:
        trial = simulate(empirical, empirical.simplices.normalise(weights))
        if trial.regret < point.regret:
            return trial
    return point


@dataclass(frozen=True)
class Solution:
    """Weights (K,), and any figures for the history.

    Attributes:
        regularized: a steadier mixture, which the loop then takes in the place of `weights`.
        is_exact: whether the weights are an accurate equilibrium of the empirical game. The next
            solve then refines them as they are, so no strategy is merged before it.
        smoothing: for an exact solution, the share of the oracle's last target that its next one
            keeps. That target is thus a running average of the solutions.
    """

    weights: Floats
    figures: Figures = field(default_factory=dict)
    regularized: Floats | None = None
    is_exact: bool = False
    smoothing: float = 0.0


class Solver(ABC):
    """A meta-solver. Subclass it, and write `solve`.

    One that remembers things between solves also writes the other three methods.
    """

    needs_exact_payoffs = False
    # Whether it copes with several new strategies an iteration, and so with soft ones.
    takes_soft_strategies = False
    # Whether it copes with several simplices a population, whose columns move between iterations.
    takes_regions = False
    _ranks_strategies = True  # whether its weights say which ones help, so that a budget can adapt

    @abstractmethod
    def solve(self, problem: Problem) -> Solution | Floats:
        """The weights of an approximate equilibrium of the empirical game."""

    def reset(self) -> None:
        """Forget what it remembers. This is called when a run starts."""

    def state_dict(self) -> dict[str, np.ndarray]:
        """What it remembers, for a checkpoint."""
        return {}

    def load_state_dict(self, state: dict[str, np.ndarray]) -> None:
        """Carry on from what `state_dict` gave."""
