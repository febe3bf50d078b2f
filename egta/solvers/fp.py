"""Fictitious play inside the empirical game: the paper's Algorithm 2."""

import numpy as np

from egta.solvers.base import MAX_STEPS, Problem, Solution, Solver
from mfg_envs.inputs.checks import whole


class FictitiousPlaySolver(Solver):
    """Fictitious play inside the empirical game.

    Weights are (1 + n_k) / (K + sum n), where n_k counts how often strategy k was best.

    Args:
        steps: the number of best responses within the empirical game, from uniform weights.
    """

    label = "fp"

    def __init__(self, *, steps: int = 1000) -> None:
        self._steps = whole(steps, "steps", 1, MAX_STEPS)
        self._counts = np.ones(0)

    def solve(self, problem: Problem) -> Solution:
        simplices = problem.empirical.simplices
        if not problem.old.all() or len(self._counts) != simplices.size:
            self._counts = np.ones(simplices.size)
        for _ in range(self._steps):
            utilities = problem.empirical.utilities(simplices.normalise(self._counts))
            for part in simplices.slices:
                self._counts[part.start + utilities[part].argmax()] += 1
        return Solution(simplices.normalise(self._counts))

    def reset(self) -> None:
        """Forget the counts, which are kept in case the next iteration adds no strategy."""
        self._counts = np.ones(0)

    def state_dict(self) -> dict[str, np.ndarray]:
        """The counts."""
        return {"counts": self._counts}

    def load_state_dict(self, state: dict[str, np.ndarray]) -> None:
        """Carry on from what `state_dict` gave."""
        self._counts = state["counts"].copy()
