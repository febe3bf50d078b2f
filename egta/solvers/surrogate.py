"""Regularized replicator dynamics with a learned game model: the paper's Algorithm 5."""

from typing import TYPE_CHECKING, Any

import numpy as np

from egta.solvers.base import MAX_STEPS, Problem, Solution
from egta.solvers.descent import descend
from egta.solvers.rd import RegularizedSolver, warm_start
from egta.solvers.secant import Outcome, diagnose, run_secant
from egta.solvers.surrogate_model import DifferenceModel, PaperModel
from mfg_envs.inputs.checks import Floats, Ints, number, warn, whole
from mfg_envs.inputs.names import lookup

if TYPE_CHECKING:
    from egta.solvers.surrogate_network import SurrogateNetwork

# The network has this many places for each population, so it and its checkpoints never grow.
# Once they are full, a new strategy takes the place of the least played.
SLOTS = 64

_FORMS = {"difference": DifferenceModel, "paper": PaperModel}
_SECANT_STEPS, _SECANT_THRESHOLD = 20, 0.01
_PROBES_A_STEP = 1.25  # of a descent, for each step that the dynamics may take


class SurrogateSolver(RegularizedSolver):
    """Takes RD steps on a learned model's predictions, in place of queries.

    Args:
        steps, step_size, regret_threshold, inertia: as for `regularized-rd`. `steps` counts the
            simulated ones. The form "secant" defaults to 20 steps and a threshold of 0.01.
        form: "secant" takes implicit steps on a low-rank model of how utilities change. The others
            use a network, and the paper's loop. "difference" predicts changes between simulated
            steps, and falls back on the simulator when a check fails. "paper" predicts values,
            before the first of them. By default it is "difference" in a tabular game's paper's
            loop or if one of the next two options is given, and else "secant".
        distance_threshold: the paper's gamma, 0.1. A network's steps end this far from the last
            simulated mixture, or in the paper's form from the old simplex.
        model_steps: the paper's M, 5: the most network steps in a row.
    """

    label = "surrogate-rd"
    _network: "SurrogateNetwork | None"
    _is_repelled: bool
    _circles: bool

    def __init__(
        self,
        *,
        steps: int | None = None,
        step_size: float | None = None,
        regret_threshold: float | None = None,
        inertia: float = 0.35,
        form: str | None = None,
        distance_threshold: float | None = None,
        model_steps: int | None = None,
    ) -> None:
        limits = {"steps": steps, "regret_threshold": regret_threshold}
        given: dict[str, Any] = {name: value for name, value in limits.items() if value is not None}
        super().__init__(step_size=step_size, inertia=inertia, **given)
        self._secant_steps = _SECANT_STEPS if steps is None else self._steps
        self._secant_threshold = _SECANT_THRESHOLD if regret_threshold is None else self._threshold
        self._form = None if form is None else lookup(form, ("secant", *_FORMS), "surrogate form")
        if distance_threshold is not None or model_steps is not None:
            self._form = self._form or "difference"
            if self._form == "secant":
                warn("the form secant does not use distance_threshold or model_steps")
        self.takes_soft_strategies = self.takes_regions = self._form not in _FORMS
        gamma, most = distance_threshold, model_steps
        self._distance_threshold = number(0.1 if gamma is None else gamma, "distance_threshold", 0)
        self._model_steps = whole(5 if most is None else most, "model_steps", 0, MAX_STEPS)
        self.reset()

    def solve(self, problem: Problem) -> Solution:
        is_classic = problem.is_paper_loop and not problem.empirical.answers_all_at_once
        form = self._form or ("difference" if is_classic else "secant")
        if form in _FORMS:
            found, figures = self._by_network(problem, form)
            return self._regularized(problem, found, **figures)
        empirical = problem.empirical
        has_regions = len(problem.simplices) > len(empirical.strategies)
        if self._is_repelled and empirical.is_exact and not has_regions:
            return Solution(descend(problem, round(_PROBES_A_STEP * self._secant_steps)))
        if self._circles:  # the model knows only what pushes back, and plain steps are shortened
            seen: list[tuple[Floats, Floats]] = []
            found = self._run(problem, self._steps, self._threshold, seen=seen)
            mass = empirical.simplices.masses[empirical.simplices.population]
            self._is_repelled = diagnose(mass, [w for w, _ in seen], [u for _, u in seen])[0]
            return self._regularized(problem, found)
        outcome = self._by_secants(problem)
        self._is_repelled, self._circles = outcome.is_repelled, outcome.circles
        return self._regularized(problem, outcome.weights, **outcome.figures)

    def _by_secants(self, problem: Problem) -> Outcome:
        empirical, start = problem.empirical, warm_start(problem)
        limits = self._secant_steps, self._step_size, self._secant_threshold
        if (subsample := empirical.subsample()) is None:
            return run_secant(
                empirical.simplices, empirical.utilities, start, *limits, problem.previous
            )
        # One full simulation gives the utilities, and smaller ones how they change from there.
        first, rough = empirical.utilities(start), subsample.utilities(start)

        def query(weights: Floats) -> Floats:
            return first if weights is start else first + (subsample.utilities(weights) - rough)

        return run_secant(empirical.simplices, query, start, *limits)

    def _by_network(self, problem: Problem, form: str) -> tuple[Floats, dict[str, float | None]]:
        from oracles.deep.torch_scope import torch_threads

        with torch_threads(1):
            network = self._network or self._start(len(problem.empirical.strategies), problem.seed)
            slots = self._assign_slots(problem, network)
            model = _FORMS[form](
                problem, network, slots, self._distance_threshold, self._model_steps
            )
            return self._run(problem, self._steps, self._threshold, model), model.finish()

    def _start(self, populations: int, seed: int) -> "SurrogateNetwork":
        from egta.solvers.surrogate_network import SurrogateNetwork

        self._network = SurrogateNetwork(populations * SLOTS, seed)
        self._holders = np.full((populations, SLOTS), -1)  # the strategy in each slot
        self._holders[:, 0] = 0
        return self._network

    def _assign_slots(self, problem: Problem, network: "SurrogateNetwork") -> Ints:
        simplices = problem.empirical.simplices
        slots = np.full(simplices.size, -1)
        for i, (part, holders) in enumerate(zip(simplices.slices, self._holders, strict=True)):
            places = i * SLOTS + np.arange(SLOTS)
            if not problem.old[part][-1]:
                played = np.where(holders >= 0, problem.previous[part][holders], -1)
                free = played.argmin()
                mixture = np.zeros(self._holders.size)
                mixture[places] = played.clip(0) / played.clip(0).sum()
                network.introduce(int(places[free]), mixture, places[holders >= 0])
                holders[free] = simplices.sizes[i] - 1
            slots[part][holders[holders >= 0]] = places[holders >= 0]
        return slots

    def reset(self) -> None:
        """Forget the network, and what the game does to the dynamics."""
        self._network, self._is_repelled, self._circles = None, False, False

    def state_dict(self) -> dict[str, np.ndarray]:
        """The network, and who holds its slots."""
        if self._network is None:
            return {"troubles": np.array([self._is_repelled, self._circles])}
        return {"holders": self._holders, **self._network.arrays()}

    def load_state_dict(self, state: dict[str, np.ndarray]) -> None:
        """Carry on from what `state_dict` gave."""
        self.reset()
        self._is_repelled, self._circles = map(bool, state.get("troubles", (False, False)))
        if "holders" in state:
            self._start(len(state["holders"]), seed=0).load_arrays(state)
            self._holders = state["holders"].copy()
