"""Replicator dynamics and fictitious play in the empirical game."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from egta.empirical.base import Simplices
from egta.solvers.base import Damping, Figures, Point, Problem, Solution, Solver, Steps
from mfg_envs.validation import Floats, Positive, Share, validated

Query = Callable[[Floats], Floats]

# A step's gain is dt times the largest advantage: what the best strategy adds to its log weight.
FIRST_GAIN = 0.5


def warm_start(problem: Problem) -> Floats:
    """The paper's delta: the previous solution, with some weight added to every strategy.

    RD cannot move a weight of zero. A new strategy gets half of the uniform weight, and an old one
    gets little. If none is new, the previous solution is only being refined, and barely changes.
    """
    old_share = 1e-6 if problem.old.all() else 0.02
    shares = np.where(problem.old, old_share, 0.5)
    return problem.normalise(problem.previous + shares * problem.empirical.simplices.uniform())


class Replicator:
    """Alternates a query and a step. The variants with a learned model are subclasses.

    Args:
        start: (K,), the first mixture. Its weights must be positive.
        step_size: dt, or None for an adaptive one.

    Attributes:
        points: the most recent simulated points, oldest first.
        best: the simulated point of least regret.
        was_slow: whether the run used all its steps, and over a tenth of its regret is left.
    """

    best: Point
    was_slow = False
    _points_kept: int | None = 12
    _last: Point | None = None  # where the last step began
    _dt = 0.0  # the step size, which is zero before the first step
    _has_backtracked = False
    _model_steps = 0

    def __init__(self, simplices: Simplices, start: Floats, step_size: float | None) -> None:
        self._simplices = simplices
        self._start = start
        self._step_size = step_size
        self.points: deque[Point] = deque(maxlen=self._points_kept)
        # At each new point, a model's error and then the error of predicting no change.
        self._model_errors: list[list[float]] = []

    def run(
        self, query: Query, steps: int, threshold: float = 0, previous: Floats | None = None
    ) -> Floats:
        """Simulate up to `steps` mixtures, or stop at `threshold` times the regret of the start.

        RD orbits in a cyclic game, so the result is the best iterate rather than the last.

        Args:
            query: gives all utilities (K,) at the weights (K,).
            previous: (K,), the last solution. If the start has over 8 times its regret, the start
                moves toward it. Otherwise the weight that a warm start adds would limit accuracy.
                A run of up to 4 steps cannot spare the query that this takes.
        """
        allowed_regret = np.inf
        if previous is not None and steps > 4:
            allowed_regret = 8 * self._simulate(query, previous).regret
        point = self._simulate(query, self._start)
        if previous is not None and point.regret > allowed_regret > 0:
            weights = previous + allowed_regret / point.regret / 2 * (self._start - previous)
            self._start = self._simplices.floored(weights)
            point = self._simulate(query, self._start)

        first_regret = point.regret
        steps_left = steps - len(self.points)
        while not self._has_converged(point, threshold * first_regret):
            weights = self.step(point)
            if steps_left == 0:
                self.was_slow = self.best.regret > 0.1 * first_regret
                # The final step is not simulated, so it is trusted only after the best iterate.
                return weights if point is self.best else self.best.weights
            point = self._simulate(query, weights)
            steps_left -= 1
        return self.best.weights

    def _simulate(self, query: Query, weights: Floats) -> Point:
        point = Point(self._simplices, weights, query(weights))
        if not self.points or point.regret <= self.best.regret:
            self.best = point
        self.points.append(point)
        return point

    def _has_converged(self, point: Point, target_regret: float) -> bool:
        return point.regret < target_regret

    def step(self, point: Point) -> Floats:
        """An exponentiated-gradient (multiplicative-weights) step (Kivinen and Warmuth, 1997).

        It is sigma_k <- sigma_k * exp(dt * advantage_k), renormalised. To first order this is the
        paper's Euler step, but it cannot leave the simplex.
        """
        with np.errstate(over="ignore"):
            dt = self._step_size or self._adaptive_step_size(point)
            # The first step size is a guess. If it was far too large, that step is taken again.
            has_overshot = dt < self._dt / 4 and not self._has_backtracked
            if has_overshot and self._last and self._last.weights is self._start:
                point = self._last
                self._has_backtracked = True
            largest = self._simplices.maxima(point.advantages)[self._simplices.simplex_of]
            growth = np.exp(dt * (point.advantages - largest))
        self._last = point if dt else None
        self._dt = dt
        weights = self._simplices.normalise(point.weights * growth)
        return self._simplices.floored(weights)

    def _adaptive_step_size(self, point: Point) -> float:
        """A step size in the manner of Barzilai and Borwein (1988), which needs no reward scale.

        It is the norm of the last change in log weights, over that of the change in utilities.
        Here it is reduced where RD orbits, it may at most double, and its gain is at most 1.
        """
        max_advantage = float(point.advantages.max())
        if max_advantage <= 1e-300:
            return 0.0
        if self._last is None:
            return FIRST_GAIN / max_advantage
        last = self._last.advantages
        scale = max(max_advantage, float(np.abs(last).max()))  # keeps the squares from overflowing
        move = self._simplices.excess(point.weights, last / scale)
        change = self._simplices.excess(point.weights, (point.advantages - last) / scale)
        move_norm = float(np.sqrt(point.weights @ move**2))
        change_norm = float(np.sqrt(point.weights @ change**2))
        if move_norm * change_norm > 0:
            # The cosine is near -1 where crowding lowers the utilities of the strategies that grew.
            # It is near 0 where RD orbits, and there a long step would spiral outward.
            cosine = float(point.weights @ (move * change)) / (move_norm * change_norm)
            move_norm *= min(max(-1.5 * cosine, 0.1), 1)
        growth = 2.0 if 2 * change_norm <= move_norm else max(move_norm / change_norm, 1e-9)
        return min(self._dt * growth, 2 * FIRST_GAIN / max_advantage)

    def _standard_deviation(self, weights: Floats, vector: Floats) -> float:
        """Taken within simplices, under `weights`: RD ignores what a simplex's entries share."""
        centred = self._simplices.excess(weights, vector)
        scale = float(np.abs(centred).max()) or 1.0  # keeps the squares from overflowing
        shares = self._simplices.masses[self._simplices.simplex_of] * weights
        return scale * float(np.sqrt(shares @ (centred / scale) ** 2))

    def finish(self) -> Figures:
        """End a run that used a model, and give the model's part of the history row."""
        errors = np.mean(self._model_errors, axis=0).tolist() if self._model_errors else [None] * 2
        return {
            "surrogate_error": errors[0],
            "surrogate_baseline_error": errors[1],
            "surrogate_steps": self._model_steps,
        }


@validated
@dataclass(kw_only=True, eq=False)
class ReplicatorSolver(Solver):
    """Replicator dynamics as in the paper: a fixed number of steps from uniform weights.

    Args:
        steps: the number of steps. Each queries every strategy.
        step_size: dt. By default it adapts.
    """

    steps: Steps = 1000
    step_size: Positive | None = None
    label = "rd"

    def solve(self, problem: Problem) -> Solution:
        start = warm_start(problem) if problem.old.all() else problem.empirical.simplices.uniform()
        replicator = Replicator(problem.empirical.simplices, start, self.step_size)
        return Solution(replicator.run(problem.empirical.utilities, self.steps))


@validated
@dataclass(kw_only=True, eq=False)
class RegularizedSolver(ReplicatorSolver):
    """Replicator dynamics from a warm start, stopped early.

    Args:
        steps: the largest number of steps.
        step_size: dt. By default it adapts.
        regret_threshold: stop once the empirical game's regret is below this share of what it
            was at the warm start.
        inertia: the share of the oracle's last target that its next one keeps. It damps the
            oscillation of successive equilibria. The default is 0.35, or 0 in a particle game.
            The paper has none.
    """

    steps: Steps = 50
    regret_threshold: Share = 0.05
    inertia: Damping | None = None
    label = "regularized-rd"
    takes_soft_strategies = takes_regions = True

    def solve(self, problem: Problem) -> Solution:
        empirical = problem.empirical
        replicator = Replicator(empirical.simplices, warm_start(problem), self.step_size)
        # Outside the paper's loop, exact payoffs let the previous solution improve the start.
        previous = problem.previous if empirical.is_exact and not problem.is_paper_loop else None
        weights = replicator.run(empirical.utilities, self.steps, self.regret_threshold, previous)
        return Solution(weights, regularized=self._damped(problem, weights))

    def _inertia_for(self, problem: Problem) -> float:
        """A solution that is only being refined is not damped."""
        if problem.old.all():
            return 0
        return problem.inertia if self.inertia is None else self.inertia

    def _damped(self, problem: Problem, weights: Floats) -> Floats:
        inertia = self._inertia_for(problem)
        return (1 - inertia) * weights + inertia * problem.previous


@validated
@dataclass(kw_only=True, eq=False)
class FictitiousPlaySolver(Solver):
    """Fictitious play inside the empirical game.

    Weights are (1 + n_k) / (K + sum n), where n_k counts how often strategy k was best.

    Args:
        steps: the number of best responses within the empirical game, from uniform weights.
    """

    steps: Steps = 1000
    label = "fp"
    _counts = np.ones(0)

    def solve(self, problem: Problem) -> Solution:
        simplices = problem.empirical.simplices
        if not problem.old.all() or len(self._counts) != simplices.size:
            self._counts = np.ones(simplices.size)
        for _ in range(self.steps):
            utilities = problem.empirical.utilities(simplices.normalise(self._counts))
            for part in simplices.slices:
                self._counts[part.start + utilities[part].argmax()] += 1
        return Solution(simplices.normalise(self._counts))

    def reset(self) -> None:
        """Forget the counts, which are kept in case the next iteration adds no strategy."""
        self._counts = np.ones(0)

    def state_dict(self) -> dict[str, np.ndarray]:
        return {"counts": self._counts}

    def load_state_dict(self, state: dict[str, np.ndarray]) -> None:
        self._counts = state["counts"].copy()
