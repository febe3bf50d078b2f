"""Reading from a run's queries why replicator dynamics do not converge in a game."""

from typing import NamedTuple

import numpy as np

from egta.solvers.base import Point, Problem


class Diagnosis(NamedTuple):
    """What the queries show about the game.

    Attributes:
        is_non_monotone: two queries violate monotonicity, (w - w') . (u - u') <= 0. Then an
            equilibrium may be unstable, so that the dynamics move away from it.
        is_cyclic: the antisymmetric part of the utilities' Jacobian is over half as large as its
            symmetric part. Then the dynamics orbit an equilibrium, as in rock-paper-scissors.
    """

    is_non_monotone: bool = False
    is_cyclic: bool = False


def diagnose(problem: Problem, points: list[Point]) -> Diagnosis:
    """Test the Jacobian J on the directions from the last of the `points` to the others."""
    simplices = problem.empirical.simplices
    moves = np.array([point.weights for point in points]) - points[-1].weights
    changes = np.array([point.utilities for point in points]) - points[-1].utilities
    # products[i, j] estimates move_i . J move_j, and pairwise[i, j] is (w_i - w_j) . (u_i - u_j).
    products = (moves * simplices.masses[simplices.population]) @ changes.T
    pairwise = products.diagonal() + products.diagonal()[:, None] - products - products.T
    tolerance = 1e-4 * np.abs(products).max() + 1e-12 * np.abs(points[-1].utilities).max()
    symmetric = np.abs(products + products.T).max()
    antisymmetric = np.abs(products - products.T).max()
    return Diagnosis(
        is_non_monotone=bool(pairwise.max() > tolerance),
        is_cyclic=bool(antisymmetric > symmetric / 2 + tolerance),
    )
