"""A second-order meta-solver: the Josephy-Newton method (Josephy, 1979), with an active set."""

from collections.abc import Iterator

import numpy as np

from egta.empirical.base import EmpiricalGame
from egta.solvers.base import MAX_STEPS, Point, Problem, Solution, Solver, line_search, simulate
from egta.solvers.linearised import LinearisedGame
from mfg_envs.inputs.checks import Floats, number, whole

_MAX_ROUNDS = 20
# A strategy becomes active if it trails the mixture by less than this share of the regret.
_MARGIN = 0.1
# A Jacobian is reused for as long as each step cuts regret to this share.
_GOOD_PROGRESS = 0.3
_STEP_LENGTHS = [0.5**n for n in range(4)]
_MAX_IMPLICIT_STEPS = 30


class NewtonSolver(Solver):
    """Repeatedly solves the empirical game with its utilities linearised at the current weights.

    It starts from the last equilibrium, and works only on the active strategies: those in the
    support or close to joining it. The others are queried once a round, in case they should join.

    Args:
        tolerance: stop once the empirical game's regret is at most this.
        steps: the most Newton steps in a solve.
        smoothing: the share of its last target that the oracle's next target keeps. Exact
            equilibria of successive empirical games oscillate, and best responses to their running
            average are more useful. With 0, the target is the equilibrium itself.
    """

    label = "newton"
    needs_exact_payoffs = takes_soft_strategies = True

    def __init__(
        self, *, tolerance: float = 1e-8, steps: int = 200, smoothing: float = 0.6
    ) -> None:
        self._tolerance = number(tolerance, "tolerance", 0)
        self._steps = whole(steps, "steps", 1, MAX_STEPS)
        self._smoothing = number(smoothing, "smoothing", 0, 0.99)

    def solve(self, problem: Problem) -> Solution:
        best = newton(problem.empirical, problem.previous, self._tolerance, self._steps)
        return Solution(best.weights, is_exact=True, smoothing=self._smoothing)


def newton(empirical: EmpiricalGame, weights: Floats, tolerance: float, steps: int) -> Point:
    """Take up to `steps` Newton steps from `weights`, and return the point of least regret."""
    active = weights > 0  # this set only grows, so that the rounds cannot cycle
    points = []
    for _ in range(_MAX_ROUNDS):
        point = simulate(empirical, weights)
        points.append(point)
        target = max(tolerance, 1e-13 * float(np.abs(point.utilities).max()))
        if point.regret <= target or steps <= 0:
            break
        active |= point.advantages > -_MARGIN * point.regret
        restricted = empirical if active.all() else empirical.restrict(active)
        start = Point(restricted.simplices, weights[active], point.utilities[active])
        for iterate in _newton_iterates(restricted, start):
            steps -= 1
            if iterate.regret <= target / 2 or steps <= 0:
                break
        weights = np.zeros(len(active))
        weights[active] = iterate.weights
    return min(reversed(points), key=lambda point: point.regret)


def _newton_iterates(empirical: EmpiricalGame, point: Point) -> Iterator[Point]:
    """The point after each Newton step, with a backtracking line search on regret.

    If no step lowers regret, which does not happen in a monotone game, implicit steps follow.
    """
    model = None
    while True:
        is_fresh = model is None  # a reused Jacobian is tried with the full step only
        model = model or LinearisedGame(
            empirical.simplices, empirical.jacobian(point.weights, point.utilities)
        )
        before = point
        goal = model.equilibrium(before.weights, before.advantages)
        if goal is not None:
            lengths = _STEP_LENGTHS if is_fresh else [1.0]
            candidates = ((1 - length) * before.weights + length * goal for length in lengths)
            point = line_search(empirical, before, candidates)
        if is_fresh and point is before:
            break
        if point.regret > _GOOD_PROGRESS * before.regret:
            model = None
        yield point
    yield from _implicit_iterates(empirical, point)


def _implicit_iterates(empirical: EmpiricalGame, point: Point) -> Iterator[Point]:
    """Pseudo-transient continuation: `point`, and then implicit Euler steps of gradient dynamics.

    The step size is 1 / damping, and grows while the linear model predicts well. Regret may rise
    on the way, which leads out of its local minima, and a long implicit step converges where
    explicit dynamics would orbit. The Jacobian gets Broyden's update after each accepted step.
    """
    jacobian = empirical.jacobian(point.weights, point.utilities)
    is_fresh = True
    damping = point.regret
    for _ in range(_MAX_IMPLICIT_STEPS):
        yield point
        model = LinearisedGame(empirical.simplices, jacobian - damping * np.eye(len(jacobian)))
        goal = model.equilibrium(point.weights, point.advantages)
        if goal is None:
            damping *= 4
            continue
        trial = simulate(empirical, empirical.simplices.normalise(goal))
        step = trial.weights - point.weights
        residual = trial.utilities - point.utilities - jacobian @ step
        error = np.abs(empirical.simplices.excess(trial.weights, residual)).max()
        if error <= point.regret / 2 or trial.regret < point.regret:
            point = trial
            jacobian = jacobian + np.outer(residual, step / (step @ step + 1e-300))
            is_fresh = False
            damping /= 2
        elif is_fresh:
            damping *= 3
        else:
            jacobian = empirical.jacobian(point.weights, point.utilities)
            is_fresh = True
    yield point
