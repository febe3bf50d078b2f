"""A meta-solver of your own: mfg-egta train --solver examples.my_solver:MySolver"""

import numpy as np
from numpy.typing import NDArray

import egta


class MySolver(egta.Solver):
    """Frank-Wolfe: from the last solution, take ever shorter steps toward the best strategies."""

    def __init__(self, steps: int = 100) -> None:
        self.steps = steps

    def solve(self, problem: egta.Problem) -> NDArray:
        weights = problem.previous
        for step in range(self.steps):
            utilities, best = problem.utilities(weights), np.zeros(len(weights))
            for part in problem.simplices:
                best[part.start + utilities[part].argmax()] = 1
            weights = weights + (best - weights) / (step + 3)
        return weights
