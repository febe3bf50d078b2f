"""A second-order meta-solver: Josephy's Newton method for the equilibrium conditions."""

import numpy as np

from egta.empirical.base import EmpiricalGame
from egta.solvers.base import MAX_STEPS, Problem, Solution, Solver
from egta.solvers.rd import run_replicator
from egta.solvers.replicator import BestSoFar
from mfg_envs.checks import Floats, number, whole

_ROUNDS = 20
_RESTARTS = 3
_RESTART_STEPS = 30
_SHORTEST_STEP = 1e-4
# A Jacobian is reused for as long as each step cuts regret to this share.
_GOOD_PROGRESS = 0.3
# An unplayed strategy is worked on if it trails the mixture by less than this share of regret.
_MARGIN = 0.1


class NewtonSolver(Solver):
    """Repeatedly solves the empirical game with its utilities made linear at the current weights.

    It starts from the last equilibrium, and works only on the strategies that are played or about
    to be; the others are queried once a round, to see whether they should come back.

    Args:
        tolerance: stop once the empirical game's regret is at most this.
        steps: the most Newton steps in a round.
        smoothing: the share of its last target that the oracle's next target keeps. Exact
            equilibria of successive empirical games swing about, and replies to their running
            average are more useful (Wentges, 1997). With 0, the target is the equilibrium itself.
    """

    needs_exact_payoffs = True

    def __init__(self, *, tolerance: float = 1e-8, steps: int = 50, smoothing: float = 0.6) -> None:
        self.smoothing = number(smoothing, "smoothing", 0, 0.99)
        self._tolerance = number(tolerance, "tolerance", 0)
        self._steps = whole(steps, "steps", 1, MAX_STEPS)

    def solve(self, problem: Problem) -> Solution:
        empirical, weights = problem.empirical, problem.previous
        simplices = empirical.simplices
        best = BestSoFar(simplices, weights)
        restarts, stuck = 0, False
        for _ in range(_ROUNDS):
            utilities = empirical.utilities(weights)
            target = max(self._tolerance, 1e-13 * float(np.abs(utilities).max()))
            if (regret := best.see(weights, utilities)) <= target or restarts > _RESTARTS:
                break
            if stuck:
                # Only in a game that is not monotone, or not smooth. Look for another basin.
                rng = np.random.default_rng([problem.seed, restarts])
                start = simplices.normalise(rng.exponential(size=simplices.size))
                weights = run_replicator(empirical, (start + weights) / 2, _RESTART_STEPS)
                restarts, stuck = restarts + 1, False
                continue
            working = (weights > 0) | (simplices.excess(weights, utilities) > -_MARGIN * regret)
            smaller = empirical if working.all() else empirical.restrict(working)
            found, stuck = self._descend(smaller, weights[working], utilities[working], target / 2)
            weights = np.zeros(simplices.size)
            weights[working] = found
        return Solution(best.weights)

    def _descend(
        self, empirical: EmpiricalGame, weights: Floats, utilities: Floats, target: float
    ) -> tuple[Floats, bool]:
        """Newton steps with a line search on regret. Returns weights, and whether it got stuck."""
        from egta.solvers.linearised import LinearisedGame  # SciPy's LAPACK is slow to import

        simplices = empirical.simplices
        regret, model = simplices.regret(weights, utilities), None
        for _ in range(self._steps):
            fresh = model is None
            model = model or LinearisedGame(simplices, empirical.jacobian(weights, utilities))
            goal = model.equilibrium(weights, simplices.excess(weights, utilities))
            before, length = regret, 1.0
            while goal is not None and length >= (_SHORTEST_STEP if fresh else 1):
                trial = simplices.normalise((1 - length) * weights + length * goal)
                trial_utilities = empirical.utilities(trial)
                if (trial_regret := simplices.regret(trial, trial_utilities)) < regret:
                    weights, utilities, regret = trial, trial_utilities, trial_regret
                    break
                length /= 2
            if regret <= target or (fresh and regret == before):
                break
            if regret > _GOOD_PROGRESS * before:
                model = None
        return weights, regret > target
