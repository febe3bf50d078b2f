"""The solver `surrogate-rd`, which chooses one of five algorithms in each iteration.

- "secant" is `SecantReplicator`: implicit RD steps on a low-rank model.
- "regularized-rd" is `Replicator`: plain RD steps, once the game has proved cyclic.
- "regret-descent" is `descend`: a linear program, once the game has proved not to be monotone.
- "difference-network" is `DifferenceReplicator`: a network predicts changes in utilities.
- "paper-network" is `PaperReplicator`: a network predicts utilities, as in the paper's Algorithm 5.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from egta.solvers.base import MAX_STEPS, Figures, Problem, Solution
from egta.solvers.descent import descend
from egta.solvers.diagnosis import Diagnosis, diagnose
from egta.solvers.rd import RegularizedSolver
from egta.solvers.replicator import Replicator, warm_start
from egta.solvers.secant import SecantReplicator
from mfg_envs.inputs.checks import Floats, number, warn, whole
from mfg_envs.inputs.names import lookup

if TYPE_CHECKING:  # it imports torch, which only the two networks need
    from egta.solvers.surrogate_network import SurrogateNetwork

_FORMS = ("secant", "difference", "paper")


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
        self._diagnosis = Diagnosis()

    def solve(self, problem: Problem) -> Solution:
        """Choose the algorithm by the form, and by what stalled solves have shown of the game."""
        empirical = problem.empirical
        # Use a network only if querying some strategies is cheaper than querying all.
        suits_network = problem.is_paper_loop and not empirical.answers_all_at_once
        form = self._form or ("difference" if suits_network else "secant")
        if form != "secant":
            return self._solve_by_network(problem, form)
        if self._calls_for_descent(problem):
            weights = descend(problem, n_directions=round(1.25 * self._secant_steps))
            return Solution(weights, {"solver_algorithm": "regret-descent"})
        if self._diagnosis.is_cyclic:  # the secant model fits only the Jacobian's symmetric part
            return self._solve_by_regularized_rd(problem)
        return self._solve_by_secant(problem)

    def _calls_for_descent(self, problem: Problem) -> bool:
        has_regions = len(problem.simplices) > len(problem.empirical.strategies)
        return self._diagnosis.is_non_monotone and problem.empirical.is_exact and not has_regions

    def _would_repeat(self, problem: Problem) -> bool:
        """Whether a next solve from the same weights would take the same steps as this one."""
        has_fallback = self._diagnosis.is_cyclic or self._calls_for_descent(problem)
        return problem.empirical.is_exact and not has_fallback

    def _solve_by_secant(self, problem: Problem) -> Solution:
        """The game is diagnosed only if the run stalls.

        After a run that gains nothing, the next one goes on from its last iterate.
        """
        start = warm_start(problem)
        replicator = SecantReplicator(problem.empirical.simplices, start, self._step_size)
        subsample = problem.empirical.subsample()
        if subsample is None:
            weights = replicator.run(
                problem.empirical.utilities,
                self._secant_steps,
                self._secant_threshold,
                problem.previous,
            )
        else:
            # A control variate: one full simulation gives the utilities at the start, and small
            # ones with common random numbers give how they change from there.
            full = problem.empirical.utilities(start)
            small = subsample.utilities(start)

            def query(mixture: Floats) -> Floats:
                return full if mixture is start else full + (subsample.utilities(mixture) - small)

            weights = replicator.run(query, self._secant_steps, self._secant_threshold)
        self._diagnosis = (
            diagnose(problem, list(replicator.points)) if replicator.has_stalled else Diagnosis()
        )
        figures: Figures = {"solver_algorithm": "secant", **replicator.finish()}
        if replicator.has_stalled and weights is problem.previous and self._would_repeat(problem):
            return Solution(weights, figures, regularized=replicator.points[-1].weights)
        return self._with_inertia(problem, weights, **figures)

    def _solve_by_regularized_rd(self, problem: Problem) -> Solution:
        """The game still counts as cyclic afterwards, but its monotonicity is tested again."""
        replicator = Replicator(problem.empirical.simplices, warm_start(problem), self._step_size)
        weights = self._run(problem, replicator)
        iterates = [point for point in replicator.points if point.weights is not problem.previous]
        self._diagnosis = Diagnosis(diagnose(problem, iterates).is_non_monotone, is_cyclic=True)
        return self._with_inertia(problem, weights, solver_algorithm="regularized-rd")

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
    #   "troubles"  the `Diagnosis`, as [is_non_monotone, is_cyclic]
    #   "holders"   the network's `strategy_in_slot`
    #   the rest    the network's parameters

    def state_dict(self) -> dict[str, np.ndarray]:
        """The network if there is one, and otherwise the diagnosis."""
        if self._network is None:
            return {"troubles": np.array(self._diagnosis)}
        return {"holders": self._network.strategy_in_slot, **self._network.arrays()}

    def load_state_dict(self, state: dict[str, np.ndarray]) -> None:
        """Carry on from what `state_dict` gave."""
        self.reset()
        self._diagnosis = Diagnosis(*map(bool, state.get("troubles", ())))
        if "holders" in state:
            from egta.solvers.surrogate_network import SurrogateNetwork

            self._network = SurrogateNetwork(len(state["holders"]), seed=0)
            self._network.strategy_in_slot = state["holders"].copy()
            self._network.load_arrays(state)
