"""Regret descent: minimising the empirical game's regret by sequential linear programming.

It is for games like the SIS epidemic, whose transitions read the mean field and which are not
monotone. Their empirical games have many exact equilibria that are far from a true one, so short
steps do better than Newton's method. Each call takes one step. It linearises the advantages by
finite differences in a few strategies' weights, and minimises the linearised regret within a trust
region.
"""

from collections.abc import Sequence

import numpy as np

from egta.empirical.simplices import Simplices
from egta.solvers.base import Point, Problem, line_search, simulate
from mfg_envs.inputs.checks import Floats

_TRUST_RADIUS = 0.3  # the most weight that a step moves to or from one strategy
_STEP_LENGTHS = (0.6, 0.25)  # a full step would overfit the current strategy set
_SUPPORT_WEIGHT = 1e-4  # a strategy with more weight than this is in the support


def violates_monotonicity(simplices: Simplices, points: Sequence[Point]) -> bool:
    """Whether (w - w') . (u - u') > 0 for some pair of `points`, by more than rounding."""
    moves = np.array([point.weights for point in points]) - points[-1].weights
    changes = np.array([point.utilities for point in points]) - points[-1].utilities
    products = (moves * simplices.masses[simplices.population]) @ changes.T
    pairwise = products.diagonal() + products.diagonal()[:, None] - products - products.T
    tolerance = 1e-4 * np.abs(products).max() + 1e-12 * np.abs(points[-1].utilities).max()
    return bool(pairwise.max() > tolerance)


def descend(problem: Problem, n_directions: int) -> Floats:
    """A mixture whose regret is at most the previous solution's.

    Each direction moves weight toward one strategy. New strategies are chosen first, then the ones
    in the support, and ties are broken at random.
    """
    from scipy.optimize import linprog  # slow to import

    empirical = problem.empirical
    simplices = empirical.simplices
    weights = problem.previous
    point = simulate(empirical, weights)
    if point.regret <= 1e-14 * np.abs(point.utilities).max():
        return weights
    tie_breaks = np.random.default_rng(problem.seed).random(simplices.size)
    priorities = tie_breaks + (weights > _SUPPORT_WEIGHT) + 2 * ~problem.old
    chosen = np.argsort(-priorities)[:n_directions]
    directions = -weights * (simplices.population == simplices.population[chosen, None])
    directions[np.arange(len(chosen)), chosen] += 1
    epsilon = max(1e-4, empirical.rounding**0.5)
    perturbed = [simulate(empirical, w).advantages for w in weights + epsilon * directions]
    derivatives = (np.array(perturbed) - point.advantages) / epsilon

    # The unknowns are how far to go in each direction, and then each simplex's largest advantage.
    membership = np.eye(len(simplices.sizes))[simplices.population]
    move_bounds = [(max(-w, -_TRUST_RADIUS), _TRUST_RADIUS) for w in weights[chosen]]
    program = linprog(
        c=np.concatenate([np.zeros(len(chosen)), simplices.masses]),
        A_ub=np.hstack([derivatives.T / point.regret, -membership]),
        b_ub=-point.advantages / point.regret,
        bounds=move_bounds + [(0, None)] * len(simplices.sizes),
    )
    if not program.success:
        return weights
    moves = [length * program.x[: len(chosen)] @ directions for length in _STEP_LENGTHS]
    return line_search(empirical, point, [np.maximum(weights + move, 0) for move in moves]).weights
