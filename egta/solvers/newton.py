"""A second-order meta-solver: Josephy's Newton method for the equilibrium conditions."""

import numpy as np

from egta.empirical.base import EmpiricalGame
from egta.solvers.base import MAX_STEPS, Problem, Solution, Solver
from egta.solvers.linearised import LinearisedGame
from egta.solvers.replicator import BestSoFar
from mfg_envs.inputs.checks import Floats, number, whole

_ROUNDS = 20
# An unplayed strategy is worked on if it trails the mixture by less than this share of regret.
_MARGIN = 0.1
# A Jacobian is reused for as long as each step cuts regret to this share.
_GOOD_PROGRESS = 0.3
_SHORTEST_STEP = 1e-3
_FLOW_STEPS = 30


class NewtonSolver(Solver):
    """Repeatedly solves the empirical game with its utilities made linear at the current weights.

    It starts from the last equilibrium, and works only on the strategies that are played or about
    to be; the others are queried once a round, to see whether they should come back.

    Args:
        tolerance: stop once the empirical game's regret is at most this.
        steps: the most Newton steps in a solve.
        smoothing: the share of its last target that the oracle's next target keeps. Exact
            equilibria of successive empirical games swing about, and replies to their running
            average are more useful. With 0, the target is the equilibrium itself.
    """

    label = "newton"
    needs_exact_payoffs = takes_soft_strategies = True

    def __init__(
        self, *, tolerance: float = 1e-8, steps: int = 200, smoothing: float = 0.6
    ) -> None:
        self._tolerance = number(tolerance, "tolerance", 0)
        self._steps = whole(steps, "steps", 1, MAX_STEPS)
        self.smoothing = number(smoothing, "smoothing", 0, 0.99)

    def solve(self, problem: Problem) -> Solution:
        empirical, weights, steps = problem.empirical, problem.previous, self._steps
        simplices = empirical.simplices
        best = BestSoFar(simplices, weights)
        working = weights > 0  # it only grows, or rounds could go in circles
        for _ in range(_ROUNDS):
            utilities = empirical.utilities(weights)
            target = max(self._tolerance, 1e-13 * float(np.abs(utilities).max()))
            if (regret := best.see(weights, utilities)) <= target or steps <= 0:
                break
            working |= simplices.excess(weights, utilities) > -_MARGIN * regret
            smaller = empirical if working.all() else empirical.restrict(working)
            search = _Search(smaller, weights[working], utilities[working], target / 2, steps)
            if not search.descend():
                search.flow()
            weights, steps = np.zeros(simplices.size), search.steps_left
            weights[working] = search.weights
        return Solution(best.weights)


class _Search:
    """A mixture, its utilities and its regret, moved until that is at most `target`."""

    def __init__(
        self,
        empirical: EmpiricalGame,
        weights: Floats,
        utilities: Floats,
        target: float,
        steps: int,
    ) -> None:
        self._empirical, self._simplices = empirical, empirical.simplices
        self._target, self.steps_left = target, steps
        self._move_to(weights, utilities)

    def _move_to(self, weights: Floats, utilities: Floats) -> None:
        self.weights, self._utilities = weights, utilities
        self._regret = self._simplices.regret(weights, utilities)

    def _goes_on(self) -> bool:
        if self._regret <= self._target or self.steps_left <= 0:
            return False
        self.steps_left -= 1
        return True

    def descend(self) -> bool:
        """Newton steps with a line search on regret. False if stuck: a monotone game never is."""
        model = None
        while self._goes_on():
            before, fresh = self._regret, model is None
            model = model or LinearisedGame(self._simplices, self._jacobian())
            goal = model.equilibrium(self.weights, self._excess())
            length = 1.0
            while goal is not None and length >= (_SHORTEST_STEP if fresh else 1):
                trial = self._simplices.normalise((1 - length) * self.weights + length * goal)
                utilities = self._empirical.utilities(trial)
                if self._simplices.regret(trial, utilities) < before:
                    self._move_to(trial, utilities)
                    break
                length /= 2
            if fresh and self._regret == before:
                return False
            if self._regret > _GOOD_PROGRESS * before:
                model = None
        return True

    def flow(self) -> None:
        """Implicit Euler steps of the game's gradient dynamics, as long as the linear model allows.

        Regret may rise on the way, which leads out of its local minima, and a long implicit step
        settles where explicit dynamics would circle.
        """
        simplices, jacobian, damping = self._simplices, self._jacobian(), self._regret
        fresh = True
        for _ in range(_FLOW_STEPS):
            if not self._goes_on():
                break
            model = LinearisedGame(simplices, jacobian - damping * np.eye(simplices.size))
            if (goal := model.equilibrium(self.weights, self._excess())) is None:
                damping *= 4
                continue
            trial = simplices.normalise(goal)
            step, utilities = trial - self.weights, self._empirical.utilities(trial)
            surprise = utilities - self._utilities - jacobian @ step
            error = float(np.abs(simplices.excess(trial, surprise)).max())
            if error <= self._regret / 2 or simplices.regret(trial, utilities) < self._regret:
                self._move_to(trial, utilities)
                jacobian = jacobian + np.outer(surprise, step / (step @ step + 1e-300))  # Broyden
                damping, fresh = damping / 2, False
            elif fresh:
                damping *= 3
            else:
                jacobian, fresh = self._jacobian(), True

    def _jacobian(self) -> Floats:
        return self._empirical.jacobian(self.weights, self._utilities)

    def _excess(self) -> Floats:
        return self._simplices.excess(self.weights, self._utilities)
