"""The solver `surrogate-rd`, which chooses one of five algorithms in each iteration.

- "secant" is `SecantReplicator`: implicit RD steps on a low-rank model.
- "newton" is `newton`, where those steps have stalled, and first in a stationary game.
- "regret-descent" is `descend`: a linear program, once a coupled game has proved not monotone.
- "difference-network" is `DifferenceReplicator`: a network predicts changes in utilities.
- "paper-network" is `PaperReplicator`: a network predicts utilities, as in the paper's Algorithm 5.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import scipy
from annotated_types import Interval

from egta.empirical.base import EmpiricalGame, Simplices
from egta.empirical.stationary import StationaryEmpiricalGame
from egta.solvers import base
from egta.solvers.base import Figures, Point, Problem, Solution, simulate
from egta.solvers.newton import newton
from egta.solvers.replicator import FIRST_GAIN, Query, RegularizedSolver, Replicator, warm_start
from mfg_envs.names import lookup
from mfg_envs.tabular.checked import CheckedGame
from mfg_envs.validation import Floats, NonNegative, Share, validated, warn

if TYPE_CHECKING:
    from egta.solvers.surrogate_network import SurrogateNetwork


_FORMS = ("secant", "difference", "paper")
# The secant method has stalled if it misses this share of the fall in regret that inertia allows.
_STALLED = 0.5
_SMOOTHING = 0.3  # of the oracle's target after Newton's method
_NEWTON_STEPS = 50
_NEWTON_GOAL = 1e-4  # as a share of the regret that it must beat
_MOST_IDLE = 2  # solves without progress, after which even a worse solution is a way out
_NEWTON_PAUSE = 10  # in a stationary game, it is tried again in every tenth solve
_LIGHT = 0.01  # Newton's method starts without the weights below this share of the largest
_TRUST_RADIUS = 0.3  # the most weight that a step of regret descent moves to or from one strategy
_DESCENT_LENGTHS = (0.6, 0.25)  # a full step would overfit the current strategy set
_SUPPORT_WEIGHT = 1e-4  # a strategy with more weight than this is in the support
# Of the secant model and its proximal step.
_MIN_RIDGE = 1e-3
_MAX_NEWTON_STEPS = 6
_STEP_LENGTHS = [0.5**n for n in range(11)]


class SecantReplicator(Replicator):
    """Replicator dynamics with implicit (proximal) steps on a secant model of the utilities.

    The dynamics are stiff: a few directions of the weights move utilities far more than the rest,
    and they force an explicit step to be short. The model learns those directions from recent
    queries. A step is taken against the utilities that it predicts at the end, so it can be long.
    """

    _model: "SecantModel | None" = None

    def step(self, point: Point) -> Floats:
        """A proximal step on the model. Its gain, dt times the largest advantage, is at most 3."""
        max_advantage = float(point.advantages.max())
        self._dt = min(self._dt or FIRST_GAIN / max(max_advantage, 1e-300), 3 / max_advantage)
        self._model = SecantModel(self._simplices, list(self.points))
        weights, newton_steps = self._model.proximal_step(self._step_size or self._dt)
        self._model_steps += newton_steps
        return weights

    def _simulate(self, query: Query, weights: Floats) -> Point:
        """Also check the model's prediction, and adapt dt by a factor between 1/10 and 3.

        A step is explicit in whatever the model misses. So dt is the Barzilai-Borwein ratio with
        the model's error in place of the change in utilities.
        """
        point = super()._simulate(query, weights)
        if self._model is not None:
            change = point.utilities - self.points[-2].utilities
            error = self._standard_deviation(weights, change - self._model.predict_change(weights))
            self._model_errors.append([error, self._standard_deviation(weights, change)])
            move = self._standard_deviation(weights, np.log(weights / self.points[-2].weights))
            self._dt = min(max(move / max(error, 1e-300), self._dt / 10), self._dt * 3)
        return point

    def _has_converged(self, point: Point, target_regret: float) -> bool:
        is_only_rounding = point.advantages.max() <= 1e-14 * np.abs(point.utilities).max()
        return point.regret < target_regret or is_only_rounding

    def finish(self) -> Figures:
        del self._model_errors[:1]  # the first model had hardly any data
        return super().finish()


class SecantModel:
    """A Nystrom approximation to the symmetric part of the Jacobian, from secant pairs.

    A secant pair is a move between two successive `points`, and the change in utilities it caused.
    The model is u(w) = u(w0) - G G' (mass * (w - w0)), where w0 is the last point and the factor
    G is (K, rank). It leaves out the directions in which utilities rise with their own weight,
    and its ridge grows with the Jacobian's antisymmetric part.
    """

    def __init__(self, simplices: Simplices, points: list[Point]) -> None:
        self._simplices = simplices
        self._mass = simplices.masses[simplices.simplex_of]
        self._anchor = points[-1]
        # Utilities are held in units of this scale, so that their products cannot overflow.
        self._scale = float(np.abs(self._anchor.advantages).max()) or 1.0
        moves = np.diff([point.weights for point in points], axis=0) * self._mass
        changes = np.diff([point.utilities for point in points], axis=0).T
        decreases = simplices.excess(self._anchor.weights[:, None], changes) / -self._scale
        curvature = moves @ decreases
        norms = np.sqrt(np.abs(curvature.diagonal())) + 1e-12
        curvature /= norms * norms[:, None]
        eigenvalues, eigenvectors = np.linalg.eigh((curvature + curvature.T) / 2)
        ridge = np.abs((curvature - curvature.T) / 2).max(initial=_MIN_RIDGE)
        kept = eigenvalues > 0
        inverse_root = eigenvectors[:, kept] / np.sqrt(eigenvalues[kept] + ridge)
        self._factor = (decreases / norms) @ inverse_root

    def predict_change(self, weights: Floats) -> Floats:
        """u(w) - u(w0), up to a constant on each simplex."""
        coordinates = (self._mass * (weights - self._anchor.weights)) @ self._factor
        return -self._scale * (self._factor @ coordinates)

    def proximal_step(self, dt: float) -> tuple[Floats, int]:
        """The implicit step w = w0 * exp(dt * u(w)), renormalised, and the Newton steps it took.

        This is a proximal step with the Kullback-Leibler divergence. Its dual problem is to
        minimise a convex function of y = G' (mass * (w - w0)), which has only `rank` entries.
        Newton's method with a backtracking line search does that.
        """
        simplices = self._simplices
        dt *= self._scale
        advantages = self._anchor.advantages / self._scale
        offset = (self._mass * self._anchor.weights) @ self._factor

        def dual(y: Floats) -> tuple[Floats, float]:
            """The weights that `y` implies, and the dual objective."""
            gains = dt * (advantages - self._factor @ y)
            largest = simplices.maxima(gains)
            grown = self._anchor.weights * np.exp(gains - largest[simplices.simplex_of])
            totals = simplices.sums(grown)
            objective = simplices.masses @ (np.log(totals) + largest) / dt + y @ (offset + y / 2)
            return grown / totals[simplices.simplex_of], float(objective)

        y = np.zeros_like(offset)
        weights, objective = dual(y)
        newton_steps = 0
        while y.size and newton_steps < _MAX_NEWTON_STEPS:
            shares = self._mass * weights
            centred = simplices.excess(weights[:, None], self._factor)
            gradient = y + offset - shares @ self._factor
            hessian = np.eye(y.size) + dt * (centred.T * shares) @ centred
            direction = np.linalg.solve(hessian, gradient)
            last_objective = objective
            for length in _STEP_LENGTHS:
                weights, objective = dual(y - length * direction)
                if objective <= last_objective:
                    break
            y = y - length * direction
            newton_steps += 1
            if direction @ gradient <= 1e-4 * (y @ y):
                break
        return simplices.floored(weights), newton_steps


@validated
@dataclass(kw_only=True, eq=False)
class SurrogateSolver(RegularizedSolver):
    """Takes RD steps on a learned model's predictions, in place of queries.

    A history row names the algorithm that ran, under `solver_algorithm`.

    Args:
        steps, step_size, regret_threshold, inertia: as for `regularized-rd`. `steps` counts only
            the RD steps that query true utilities. The form "secant" defaults to 20 steps and a
            threshold of 0.01.
        form: "secant" takes implicit steps on a low-rank model of how utilities change. The others
            use a network, and the paper's loop. "difference" predicts changes between simulated
            steps, and falls back on the simulator when a check fails. "paper" predicts utilities,
            before the first simulated step. The default is "difference" for a tabular game in the
            paper's loop, or if one of the next two options is given. Otherwise it is "secant".
        distance_threshold: the paper's gamma, 0.1. A network's steps end this far from the last
            simulated mixture, or in the paper's form from the old strategies' simplex.
        model_steps: the paper's M, 5: the most network steps in a row.
    """

    steps: base.Steps | None = None  # type: ignore[assignment]
    regret_threshold: Share | None = None  # type: ignore[assignment]
    form: str | None = None
    distance_threshold: NonNegative | None = None
    model_steps: Annotated[int, Interval(ge=0, le=base.MAX_STEPS)] | None = None
    label = "surrogate-rd"

    def __post_init__(self) -> None:
        self._secant_steps = self.steps or 20
        self._secant_threshold = _given(self.regret_threshold, 0.01)
        self._form = None if self.form is None else lookup(self.form, _FORMS, "surrogate form")
        if self.distance_threshold is not None or self.model_steps is not None:
            self._form = self._form or "difference"
            if self._form == "secant":
                warn("the form secant does not use distance_threshold or model_steps")
        self.takes_soft_strategies = self.takes_regions = self._form in (None, "secant")
        self.reset()

    def reset(self) -> None:
        """Forget the network, and what earlier solves showed about the game."""
        self._network: SurrogateNetwork | None = None
        self._is_non_monotone = False
        self._descends = False
        self._solves = 0  # of a stationary game
        self._idle_solves = 0  # in a row, in which the secant method gained nothing
        self._follows_newton = False  # whether the last solution was Newton's

    def solve(self, problem: Problem) -> Solution:
        """Choose the algorithm by the form, and by what stalled solves have shown of the game."""
        empirical = problem.empirical
        # Use a network only if querying some strategies is cheaper than querying all.
        suits_network = problem.is_paper_loop and not empirical.answers_all_at_once
        form = self._form or ("difference" if suits_network else "secant")
        if form != "secant":
            return self._solve_by_network(problem, form)
        if self._descends:
            weights = descend(problem, n_directions=round(1.25 * self._secant_steps))
            if weights is not problem.previous:
                return Solution(weights, {"solver_algorithm": "regret-descent"})
            self._is_non_monotone = self._descends = False

        game = empirical.game if isinstance(empirical, StationaryEmpiricalGame) else None
        if game is not None and (found := self._try_newton(problem, game)) is not None:
            return _newton_solution(found, {})

        start = warm_start(problem)
        replicator = SecantReplicator(empirical.simplices, start, self.step_size)
        query: Query = empirical.utilities
        previous: Floats | None = problem.previous
        if (subsample := empirical.subsample()) is not None:
            query = _corrected(empirical, subsample, start)
            previous = None
        first_regret = empirical.regret(problem.previous) if empirical.is_exact else None
        weights = replicator.run(query, self._secant_steps, self._secant_threshold, previous)
        figures: Figures = {"solver_algorithm": "secant", **replicator.finish()}
        damped = self._damped(problem, weights)
        self._idle_solves = self._idle_solves + 1 if weights is problem.previous else 0
        if first_regret is not None and game is None:
            found = self._fall_back(problem, replicator, damped, first_regret)
            self._follows_newton = found is not None
            if found is not None:
                return _newton_solution(found, figures)
        return Solution(weights, figures, damped)

    def _try_newton(self, problem: Problem, game: CheckedGame) -> Floats | None:
        """Newton's solution of a stationary game, if an attempt is due and it should be kept.

        Damping would keep poor actions in rarely visited states, and Newton's method drops them
        at once. It is not tried where each of its many queries must simulate the population.
        """
        self._solves += 1
        is_stuck = self._idle_solves >= _MOST_IDLE
        is_due = self._solves == 1 or self._solves % _NEWTON_PAUSE == 0
        if game.fixed_kernels is None or not (is_due or is_stuck or self._follows_newton):
            return None
        regret = problem.empirical.regret(problem.previous)
        found = _by_newton(problem, regret)
        self._follows_newton = found.regret < max(regret, problem.negligible_regret)
        if not (self._follows_newton or is_stuck):
            return None
        self._idle_solves = 0
        return found.weights

    def _fall_back(
        self, problem: Problem, secant: SecantReplicator, damped: Floats, first_regret: float
    ) -> Floats | None:
        """Newton's solution, if the `secant` run has stalled and this solution should replace it.

        A stall is judged on the `damped` mixture (K,), since the run goes on from there. Where
        regret is not convex, damping can undo each accurate solve, and the run would only wander.
        """
        empirical = problem.empirical
        if empirical.is_coupled and not self._follows_newton:
            self._is_non_monotone |= violates_monotonicity(empirical.simplices, secant.points)
            self._descends = self._is_non_monotone and secant.was_slow
        inertia = self._inertia_for(problem)
        share = inertia + (1 - inertia) * max(self._secant_threshold, _STALLED)
        if self._follows_newton:
            share = 0  # damping would undo the exact solution
        allowed_regret = max(share * first_regret, problem.negligible_regret)
        if self._descends or empirical.regret(damped) <= allowed_regret:
            return None
        found = _by_newton(problem, secant.best.regret)
        if found.regret < secant.best.regret or self._idle_solves >= _MOST_IDLE:
            self._idle_solves = 0
            return found.weights
        return None

    def _solve_by_network(self, problem: Problem, form: str) -> Solution:
        """The network is kept from one solve to the next."""
        from egta.solvers import surrogate_network as networks
        from oracles.deep.policy import torch_threads

        variant = networks.PaperReplicator if form == "paper" else networks.DifferenceReplicator
        with torch_threads(1):
            if self._network is None:
                self._network = networks.SurrogateNetwork(len(problem.simplices), problem.seed)
            limits = _given(self.distance_threshold, 0.1), _given(self.model_steps, 5)
            replicator = variant(problem, self.step_size, self._network, limits)
            steps = _given(self.steps, RegularizedSolver.steps)
            threshold = _given(self.regret_threshold, RegularizedSolver.regret_threshold)
            weights = replicator.run(problem.empirical.utilities, steps, threshold)
            figures: Figures = {"solver_algorithm": f"{form}-network", **replicator.finish()}
        return Solution(weights, figures, self._damped(problem, weights))

    def state_dict(self) -> dict[str, np.ndarray]:
        """The network if there is one, and otherwise what earlier solves have shown."""
        if self._network is None:
            return {
                "descent": np.array([self._is_non_monotone, self._descends]),
                "solves": np.array(self._solves),
                "idle": np.array(self._idle_solves),
                "smoothing": np.array(_SMOOTHING if self._follows_newton else 0.0),
            }
        return self._network.arrays()

    def load_state_dict(self, state: dict[str, np.ndarray]) -> None:
        self.reset()
        if "holders" in state:
            from egta.solvers.surrogate_network import SurrogateNetwork

            self._network = SurrogateNetwork.from_arrays(state)
        else:
            self._is_non_monotone, self._descends = map(bool, state["descent"])
            self._solves, self._idle_solves = int(state["solves"]), int(state["idle"])
            self._follows_newton = bool(state["smoothing"])


def _given(option: Any, default: float) -> Any:
    return default if option is None else option


def _corrected(empirical: EmpiricalGame, subsample: EmpiricalGame, start: Floats) -> Query:
    """A control variate: one full simulation gives the utilities at the `start`.

    Small ones, with common random numbers, give how the utilities change from there.
    """
    full = empirical.utilities(start)
    small = subsample.utilities(start)
    return lambda w: full if w is start else full + (subsample.utilities(w) - small)


def _newton_solution(weights: Floats, figures: Figures) -> Solution:
    figures = figures | {"solver_algorithm": "newton"}
    return Solution(weights, figures, is_exact=True, smoothing=_SMOOTHING)


def _by_newton(problem: Problem, regret_to_beat: float) -> Point:
    """Newton's method from the previous solution, with one mixture for all regions."""
    tolerance = max(_NEWTON_GOAL * regret_to_beat, problem.negligible_regret)
    game, start, in_whole_game = problem.empirical.without_regions(problem.previous)
    simplices = game.simplices
    is_heavy = start > _LIGHT * simplices.maxima(start)[simplices.simplex_of]
    start = simplices.normalise(start * is_heavy)
    found = newton(game, start, tolerance, _NEWTON_STEPS)
    return simulate(problem.empirical, problem.normalise(in_whole_game(found.weights)))


def violates_monotonicity(simplices: Simplices, points: Sequence[Point]) -> bool:
    """Whether (w - w') . (u - u') > 0 for some pair of `points`, by more than rounding."""
    moves = np.array([point.weights for point in points]) - points[-1].weights
    changes = np.array([point.utilities for point in points]) - points[-1].utilities
    products = (moves * simplices.masses[simplices.simplex_of]) @ changes.T
    pairwise = products.diagonal() + products.diagonal()[:, None] - products - products.T
    tolerance = 1e-4 * np.abs(products).max() + 1e-12 * np.abs(points[-1].utilities).max()
    return bool(pairwise.max() > tolerance)


def descend(problem: Problem, n_directions: int) -> Floats:
    """One step of regret descent: a mixture (K,) with no more regret than the previous solution.

    Its games, like the SIS epidemic, have transitions that read the mean field and are not
    monotone. Their empirical games have many exact equilibria that are far from a true one, so
    short steps do better than Newton's method. This one linearises the advantages by finite
    differences, and minimises the linearised regret within a trust region, by a linear program.

    Each direction moves weight toward one strategy. New strategies are chosen first, then the ones
    in the support, and ties are broken at random.
    """
    empirical = problem.empirical
    simplices = empirical.simplices
    weights = problem.previous
    point = simulate(empirical, weights)
    if point.regret <= 1e-14 * np.abs(point.utilities).max():
        return weights
    tie_breaks = np.random.default_rng(problem.seed).random(simplices.size)
    priorities = tie_breaks + (weights > _SUPPORT_WEIGHT) + 2 * ~problem.old
    chosen = np.argsort(-priorities)[:n_directions]
    directions = -weights * (simplices.simplex_of == simplices.simplex_of[chosen, None])
    directions[np.arange(len(chosen)), chosen] += 1
    epsilon = max(1e-4, empirical.rounding**0.5)
    perturbed = [simulate(empirical, w).advantages for w in weights + epsilon * directions]
    derivatives = (np.array(perturbed) - point.advantages) / epsilon

    # The unknowns are how far to go in each direction, and then each simplex's largest advantage.
    membership = np.eye(len(simplices.sizes))[simplices.simplex_of]
    move_bounds = [(max(-w, -_TRUST_RADIUS), _TRUST_RADIUS) for w in weights[chosen]]
    program = scipy.optimize.linprog(
        c=np.concatenate([np.zeros(len(chosen)), simplices.masses]),
        A_ub=np.hstack([derivatives.T / point.regret, -membership]),
        b_ub=-point.advantages / point.regret,
        bounds=move_bounds + [(0, None)] * len(simplices.sizes),
    )
    if not program.success:
        return weights
    moves = [length * program.x[: len(chosen)] @ directions for length in _DESCENT_LENGTHS]
    candidates = [np.maximum(weights + move, 0) for move in moves]
    return base.line_search(empirical, point, candidates).weights
