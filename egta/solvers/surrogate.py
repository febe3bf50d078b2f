"""The solver `surrogate-rd`, which chooses one of five algorithms in each iteration.

- "secant" is `SecantReplicator`: implicit RD steps on a low-rank model.
- "newton" is `newton`, in an iteration in which those steps have stalled.
- "regret-descent" is `descend`: a linear program, once a coupled game has proved not monotone.
- "difference-network" is `DifferenceReplicator`: a network predicts changes in utilities.
- "paper-network" is `PaperReplicator`: a network predicts utilities, as in the paper's Algorithm 5.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from egta.empirical.base import EmpiricalGame
from egta.solvers.base import MAX_STEPS, Point, Problem, Solution, simulate
from egta.solvers.descent import descend, violates_monotonicity
from egta.solvers.newton import newton
from egta.solvers.rd import RegularizedSolver
from egta.solvers.replicator import Query, warm_start
from egta.solvers.secant import SecantReplicator
from mfg_envs.inputs.checks import Floats, number, warn, whole
from mfg_envs.inputs.names import lookup

if TYPE_CHECKING:  # it imports torch, which only the two networks need
    from egta.solvers.surrogate_network import SurrogateNetwork

_FORMS = ("secant", "difference", "paper")
# The secant method has stalled if it misses this share of the fall in regret that inertia allows.
_STALLED = 0.5
_SMOOTHING = 0.3  # of the oracle's target after Newton's method
_NEWTON_STEPS = 50
_NEWTON_GOAL = 1e-4  # as a share of the regret at the stall
_LIGHT = 0.01  # Newton's method starts without the weights below this share of the largest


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

    label = "surrogate-rd"

    def __init__(
        self,
        *,
        steps: int | None = None,
        step_size: float | None = None,
        regret_threshold: float | None = None,
        inertia: float | None = None,
        form: str | None = None,
        distance_threshold: float | None = None,
        model_steps: int | None = None,
    ) -> None:
        limits = {"steps": steps, "regret_threshold": regret_threshold}
        given: dict[str, Any] = {name: value for name, value in limits.items() if value is not None}
        super().__init__(step_size=step_size, inertia=inertia, **given)
        self._secant_steps = 20 if steps is None else self._steps
        self._secant_threshold = 0.01 if regret_threshold is None else self._threshold
        self._form = None if form is None else lookup(form, _FORMS, "surrogate form")
        if distance_threshold is not None or model_steps is not None:
            self._form = self._form or "difference"
            if self._form == "secant":
                warn("the form secant does not use distance_threshold or model_steps")
        self.takes_soft_strategies = self.takes_regions = self._form in (None, "secant")
        self._max_distance = number(
            0.1 if distance_threshold is None else distance_threshold, "distance_threshold", 0
        )
        self._max_model_steps = whole(
            5 if model_steps is None else model_steps, "model_steps", 0, MAX_STEPS
        )
        self.reset()

    def reset(self) -> None:
        """Forget the network, and what earlier solves showed about the game."""
        self._network: SurrogateNetwork | None = None
        self._is_non_monotone = False
        self._descends = False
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
        start = warm_start(problem)
        replicator = SecantReplicator(empirical.simplices, start, self._step_size)
        if empirical.is_exact:
            return self._solve_exact_game(problem, replicator)
        subsample = empirical.subsample()
        query = (
            empirical.utilities if subsample is None else _corrected(empirical, subsample, start)
        )
        previous = problem.previous if subsample is None else None
        weights = replicator.run(query, self._secant_steps, self._secant_threshold, previous)
        return self._with_inertia(
            problem, weights, solver_algorithm="secant", **replicator.finish()
        )

    def _solve_exact_game(self, problem: Problem, replicator: SecantReplicator) -> Solution:
        """Try the secant method, and also Newton's after a stall or an exact solution.

        The stall is judged on the damped mixture, since the run goes on from there. Where regret
        is not convex, damping can undo each accurate solve, and the run would wander for ever.
        """
        empirical = problem.empirical
        first_regret = _regret(empirical, problem.previous)
        weights = replicator.run(
            empirical.utilities, self._secant_steps, self._secant_threshold, problem.previous
        )
        damped = self._with_inertia(
            problem, weights, solver_algorithm="secant", **replicator.finish()
        )
        self._idle_solves = self._idle_solves + 1 if weights is problem.previous else 0
        if self._follows_newton:
            allowed_regret = 0.0  # damping would undo the exact solution
        else:
            inertia = self._inertia_for(problem)
            share = inertia + (1 - inertia) * max(self._secant_threshold, _STALLED)
            allowed_regret = share * first_regret
            if empirical.is_coupled:
                points = replicator.points
                self._is_non_monotone |= violates_monotonicity(empirical.simplices, points)
                self._descends = self._is_non_monotone and replicator.was_slow
        self._follows_newton = False
        assert damped.regularized is not None
        damped_regret = _regret(empirical, damped.regularized)
        if self._descends or damped_regret <= max(allowed_regret, problem.negligible_regret):
            return damped

        secant_regret = replicator.best.regret
        found = _by_newton(problem, max(_NEWTON_GOAL * secant_regret, problem.negligible_regret))
        # After two solves without progress, even a worse solution is a way out.
        if found.regret >= secant_regret and self._idle_solves < 2:
            return damped
        self._idle_solves = 0
        self._follows_newton = True
        figures = damped.figures | {"solver_algorithm": "newton"}
        return Solution(found.weights, figures, is_exact=True, smoothing=_SMOOTHING)

    def _solve_by_network(self, problem: Problem, form: str) -> Solution:
        """The network is kept from one solve to the next."""
        from egta.solvers.network_replicator import DifferenceReplicator, PaperReplicator
        from egta.solvers.surrogate_network import SurrogateNetwork
        from oracles.deep.torch_scope import torch_threads

        variant = PaperReplicator if form == "paper" else DifferenceReplicator
        with torch_threads(1):
            self._network = self._network or SurrogateNetwork(len(problem.simplices), problem.seed)
            replicator = variant(
                problem, self._step_size, self._network, self._max_distance, self._max_model_steps
            )
            weights = replicator.run(problem.empirical.utilities, self._steps, self._threshold)
            return self._with_inertia(
                problem, weights, solver_algorithm=f"{form}-network", **replicator.finish()
            )

    # Checkpoint keys. The run folder's format fixes them, and only these two methods know them.
    #   "descent"   whether a coupled game has proved not monotone, and whether descent has begun
    #   "idle"      the count of idle solves
    #   "smoothing" positive if the last solution was Newton's
    #   "holders"   the network's `strategy_in_slot`
    #   the rest    the network's parameters

    def state_dict(self) -> dict[str, np.ndarray]:
        """The network if there is one, and otherwise what earlier solves have shown."""
        if self._network is None:
            return {
                "descent": np.array([self._is_non_monotone, self._descends]),
                "idle": np.array(self._idle_solves),
                "smoothing": np.array(_SMOOTHING * self._follows_newton),
            }
        return {"holders": self._network.strategy_in_slot, **self._network.arrays()}

    def load_state_dict(self, state: dict[str, np.ndarray]) -> None:
        """Carry on from what `state_dict` gave."""
        self.reset()
        self._is_non_monotone, self._descends = map(bool, state.get("descent", (0, 0)))
        self._idle_solves = int(state.get("idle", 0))
        self._follows_newton = bool(state.get("smoothing", 0))
        if "holders" in state:
            from egta.solvers.surrogate_network import SurrogateNetwork

            self._network = SurrogateNetwork(len(state["holders"]), seed=0)
            self._network.strategy_in_slot = state["holders"].copy()
            self._network.load_arrays(state)


def _regret(empirical: EmpiricalGame, weights: Floats) -> float:
    """The empirical regret of a mixture that the loop reports, which costs no further query."""
    return empirical.simplices.regret(weights, empirical.payoffs(weights)[1])


def _corrected(empirical: EmpiricalGame, subsample: EmpiricalGame, start: Floats) -> Query:
    """A control variate: one full simulation gives the utilities at the `start`.

    Small ones, with common random numbers, give how the utilities change from there.
    """
    full = empirical.utilities(start)
    small = subsample.utilities(start)
    return lambda weights: (
        full if weights is start else full + (subsample.utilities(weights) - small)
    )


def _by_newton(problem: Problem, tolerance: float) -> Point:
    """Newton's method from the previous solution, with one mixture for all regions."""
    game, start, in_whole_game = problem.empirical.without_regions(problem.previous)
    simplices = game.simplices
    is_heavy = start > _LIGHT * simplices.maxima(start)[simplices.population]
    start = simplices.normalise(start * is_heavy)
    found = newton(game, start, tolerance, _NEWTON_STEPS)
    return simulate(problem.empirical, problem.normalise(in_whole_game(found.weights)))
