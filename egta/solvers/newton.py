"""A second-order meta-solver: the Josephy-Newton method (Josephy, 1979), with an active set."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from egta.empirical.base import EmpiricalGame, Simplices
from egta.solvers import base
from egta.solvers.base import Point, Problem, Solution, Solver, simulate
from mfg_envs.validation import Floats, NonNegative, validated

_MAX_ROUNDS = 20
# A strategy becomes active if it trails the mixture by less than this share of the regret.
_MARGIN = 0.1
_MOST_JOINING = 16  # of a population in a round; near an equilibrium, hundreds are that close
# A Jacobian is reused for as long as each step cuts regret to this share.
_GOOD_PROGRESS = 0.3
_STEP_LENGTHS = [0.5**n for n in range(4)]
_MAX_IMPLICIT_STEPS = 30
# Strategies may be linearly dependent, so the diagonal is always increased by this share.
_RIDGE = 1e-9
# After this many block pivots without progress, strategies are exchanged one at a time.
_PATIENCE = 3
_MAX_PIVOTS = 40  # after which Lemke's algorithm is quicker


@validated
@dataclass(kw_only=True, eq=False)
class NewtonSolver(Solver):
    """Repeatedly solves the empirical game with its utilities linearised at the current weights.

    It starts from the last equilibrium, and works only on the active strategies: those in the
    support or close to joining it. The others are queried once a round, in case they should join.

    Args:
        tolerance: stop once the empirical game's regret is at most this. If the utilities span
            less than 1, it is a share of their range, so that small rewards are solved too.
        steps: the most Newton steps in a solve.
        smoothing: the share of its last target that the oracle's next target keeps. Exact
            equilibria of successive empirical games oscillate, and best responses to their running
            average are more useful. With 0, the target is the equilibrium itself.
    """

    tolerance: NonNegative = 1e-8
    steps: base.Steps = 200
    smoothing: base.Damping = 0.6
    label = "newton"
    needs_exact_payoffs = takes_soft_strategies = True

    def solve(self, problem: Problem) -> Solution:
        utilities = problem.empirical.payoffs(problem.previous)[1]
        tolerance = self.tolerance * min(float(np.ptp(utilities)), 1)
        best = newton(problem.empirical, problem.previous, tolerance, self.steps)
        return Solution(best.weights, is_exact=True, smoothing=self.smoothing)


def newton(empirical: EmpiricalGame, weights: Floats, tolerance: float, steps: int) -> Point:
    """Take up to `steps` Newton steps from `weights` (K,), and return the point of least regret.

    It stops early at a regret of `tolerance`. The game must have one simplex for each population.
    """
    active = weights > 0  # this set only grows, so that the rounds cannot cycle
    points = []
    for _ in range(_MAX_ROUNDS):
        point = simulate(empirical, weights)
        points.append(point)
        target = max(tolerance, 1e-13 * float(np.abs(point.utilities).max()))
        if point.regret <= target or steps <= 0:
            break
        is_close = ~active & (point.advantages > -_MARGIN * point.regret)
        for part in empirical.simplices.slices:
            close = part.start + np.flatnonzero(is_close[part])
            active[close[np.argsort(-point.advantages[close])[:_MOST_JOINING]]] = True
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
            point = base.line_search(empirical, before, candidates)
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


class LinearisedGame:
    """u(x) = u + J (x - w). Its equilibrium is a linear complementarity problem.

    The Jacobian J (K, K) is fixed, and u and w may differ between calls. Each call starts from the
    last one's support, and reuses its LU factors until the support changes.
    """

    def __init__(self, simplices: Simplices, jacobian: Floats) -> None:
        self._scale = max(float(np.median(np.abs(jacobian.diagonal()))), 1e-12)
        self._membership = np.eye(len(simplices.sizes))[simplices.simplex_of]  # (K, simplices)
        self._costs = np.divide(jacobian, -self._scale, order="C")
        self._costs += np.diag(_RIDGE * (1 + np.abs(self._costs.diagonal())))
        # The KKT matrix's unknowns are the weights, and then each simplex's equilibrium value.
        self._kkt = self._bordered(self._costs, self._membership)
        self._basic = np.ones(len(self._kkt), dtype=bool)  # the support, and then all the values
        self._factorised_for = b""

    def _bordered(self, costs: Floats, columns: Floats) -> Floats:
        """`costs`, with `columns` beside it, and below it a row that sums each simplex."""
        return np.block([[costs, columns], [self._membership.T, np.zeros((columns.shape[1],) * 2)]])

    def equilibrium(self, weights: Floats, advantages: Floats) -> Floats | None:
        """The equilibrium x (K,), given w and its advantages, or None if both methods fail."""
        found = self._solve_by_block_pivoting(weights, advantages)
        return self._solve_by_lemke(weights, advantages) if found is None else found

    def _solve_by_block_pivoting(self, weights: Floats, advantages: Floats) -> Floats | None:
        """Block principal pivoting (Judice and Pires, 1994).

        It guesses the support, and solves the linear equations that make its utilities equal. Then
        it exchanges all strategies that get a negative weight or would beat the support.
        """
        size = len(weights)
        # The unknown is the step x - w, so that rounding errors shrink with the step.
        right_side = np.append(advantages / self._scale, np.zeros(len(self._basic) - size))
        fewest_infeasible = size + 1
        patience = _PATIENCE
        for _ in range(_MAX_PIVOTS):
            step = np.zeros(len(self._basic))
            step[:size] = np.where(self._basic[:size], 0, -weights)
            step[self._basic] = self._solve_for_basic((right_side - self._kkt @ step)[self._basic])
            if not np.isfinite(step).all():
                return None
            x = weights + step[:size]
            gains = (right_side - self._kkt @ step)[:size]
            infeasible = np.flatnonzero(np.where(self._basic[:size], x < -1e-15, gains > 1e-15))
            if not infeasible.size:
                return np.maximum(x, 0)
            patience = _PATIENCE if infeasible.size < fewest_infeasible else patience - 1
            fewest_infeasible = min(fewest_infeasible, infeasible.size)
            if patience < 0:
                infeasible = infeasible[-1:]  # Murty's rule, which cannot cycle in a monotone game
            self._basic[infeasible] ^= True
        return None

    def _solve_for_basic(self, right_side: Floats) -> Floats:
        if self._factorised_for != self._basic.tobytes():
            matrix = self._kkt[self._basic][:, self._basic]
            self._lu, self._pivots, _ = lapack.dgetrf(matrix, overwrite_a=1)
            self._factorised_for = self._basic.tobytes()
        return lapack.dgetrs(self._lu, self._pivots, right_side)[0]

    def _solve_by_lemke(self, weights: Floats, advantages: Floats) -> Floats | None:
        """Lemke's algorithm is slower, but it needs only positive costs, not monotonicity."""
        size, n_simplices = self._membership.shape
        # Weights sum to one on each simplex, so constants may be moved into the matrix, or added.
        constants = -advantages / self._scale - self._costs @ weights
        costs = self._costs + constants[:, None] / n_simplices
        matrix = self._bordered(costs - costs.min() + 1, -self._membership)
        found = _lemke(matrix, np.append(np.zeros(size), -np.ones(n_simplices)))
        if found is None or not np.allclose(found[:size] @ self._membership, 1):
            return None
        self._basic[:size] = found[:size] > 0
        return found[:size]


def _lemke(matrix: Floats, offset: Floats) -> Floats | None:
    """Lemke (1965): find z >= 0 with w = matrix z + offset >= 0 and z . w = 0, or give None.

    `offset` must have a negative entry, since otherwise z = 0 is the solution. Rounding aside,
    the algorithm succeeds whenever there is a solution and `matrix` is copositive-plus.
    """
    size = len(offset)
    # The columns are w, z, the artificial variable and the right-hand side. The covering vector's
    # entries all differ, which keeps the ratio test free of ties.
    cover = 1 + np.sqrt(np.arange(size) / size)
    tableau = np.column_stack([np.eye(size), -matrix, -cover, offset])
    basis = np.arange(size)
    entering = artificial = 2 * size
    row = int((offset / cover).argmin())
    for _ in range(50 * size):
        pivot = tableau[row] / tableau[row, entering]
        tableau -= np.outer(tableau[:, entering], pivot)
        tableau[row] = pivot
        leaving = int(basis[row])
        basis[row] = entering
        if leaving == artificial:
            solution = np.zeros(2 * size)
            solution[basis] = tableau[:, -1]
            return np.maximum(solution[size:], 0)
        entering = (leaving + size) % (2 * size)  # the complement of the variable that left
        blocking = np.flatnonzero(tableau[:, entering] > 1e-11)
        if not blocking.size:
            return None
        row = int(blocking[(tableau[blocking, -1] / tableau[blocking, entering]).argmin()])
    return None
