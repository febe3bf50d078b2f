"""Lowering the empirical game's regret directly, where replicator dynamics find no rest.

In a game that is not monotone, an equilibrium may repel the dynamics. A step here probes how all
utilities answer to a few strategies' weights, and takes the move that a linear program finds best.
"""

import numpy as np

from egta.solvers.base import Problem
from mfg_envs.inputs.checks import Floats

_PROBE, _REACH = 1e-4, 0.3  # the weight that a probe moves, and the most that a step gives to one
_LENGTHS = (0.6, 0.25)  # a whole step fits the strategies at hand too closely
_PLAYED = 1e-4


def descend(problem: Problem, probes: int) -> Floats:
    """A mixture of no more regret than the last. New strategies are probed, then played ones."""
    from scipy.optimize import linprog  # slow to import

    empirical, weights = problem.empirical, problem.previous
    simplices, size = empirical.simplices, max(_PROBE, empirical.rounding**0.5)
    utilities = empirical.utilities(weights)
    excess, regret = simplices.excess(weights, utilities), simplices.regret(weights, utilities)
    if regret <= 1e-14 * np.abs(utilities).max():
        return weights
    luck = np.random.default_rng(problem.seed).random(simplices.size)
    probed = np.argsort(-(luck + (weights > _PLAYED) + 2 * ~problem.old))[:probes]
    directions = -weights * (simplices.population == simplices.population[probed, None])
    directions[np.arange(len(probed)), probed] += 1
    moved = weights + size * directions
    slopes = np.array([simplices.excess(w, empirical.utilities(w)) - excess for w in moved]) / size
    # The unknowns are how far to go in each direction, then each simplex's largest excess.
    own = np.eye(len(simplices.sizes))[simplices.population]
    plan = linprog(
        np.concatenate([np.zeros(len(probed)), simplices.masses]),
        np.hstack([slopes.T / regret, -own]),
        -excess / regret,
        bounds=[(max(-w, -_REACH), _REACH) for w in weights[probed]] + [(0, None)] * own.shape[1],
    )
    for length in _LENGTHS if plan.success else ():
        trial = simplices.normalise(
            np.maximum(weights + length * plan.x[: len(probed)] @ directions, 0)
        )
        if simplices.regret(trial, empirical.utilities(trial)) < regret:
            return trial
    return weights
