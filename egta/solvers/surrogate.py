"""Regularized replicator dynamics with a learned game model: the paper's Algorithm 5."""

from typing import TYPE_CHECKING

import numpy as np

from egta.solvers.base import MAX_STEPS, Problem, Solution
from egta.solvers.rd import RegularizedSolver
from egta.solvers.surrogate_model import DifferenceModel, PaperModel
from mfg_envs.inputs.checks import Ints, number, whole
from mfg_envs.inputs.names import lookup

if TYPE_CHECKING:
    from egta.solvers.surrogate_network import SurrogateNetwork

# The network has this many places for each population, so it and its checkpoints never grow.
# Once they are full, a new strategy takes the place of the least played.
SLOTS = 64

_FORMS = {"difference": DifferenceModel, "paper": PaperModel}


class SurrogateSolver(RegularizedSolver):
    """Takes some RD steps on a network's predictions instead of queries.

    Args:
        steps, step_size, regret_threshold, inertia: as for `regularized-rd`. `steps` counts the
            simulated ones.
        form: "difference" predicts changes between simulated steps, and falls back on the
            simulator when a check fails. "paper" predicts values, before the first of them.
        distance_threshold: the paper's gamma. Model steps end this far from the last simulated
            mixture, or in the paper's form from the old simplex.
        model_steps: the paper's M, the most model steps in a row.
    """

    _network: "SurrogateNetwork | None"

    def __init__(
        self,
        *,
        steps: int = 50,
        step_size: float | None = None,
        regret_threshold: float = 0.05,
        inertia: float = 0.35,
        form: str = "difference",
        distance_threshold: float = 0.1,
        model_steps: int = 5,
    ) -> None:
        super().__init__(
            steps=steps, step_size=step_size, regret_threshold=regret_threshold, inertia=inertia
        )
        self._form = _FORMS[lookup(form, _FORMS, "surrogate form")]
        self._distance_threshold = number(distance_threshold, "distance_threshold", 0)
        self._model_steps = whole(model_steps, "model_steps", 0, MAX_STEPS)
        self.reset()

    def solve(self, problem: Problem) -> Solution:
        from oracles.deep.torch_scope import torch_threads

        with torch_threads(1):
            network = self._network or self._start(len(problem.empirical.strategies), problem.seed)
            slots = self._assign_slots(problem, network)
            model = self._form(problem, network, slots, self._distance_threshold, self._model_steps)
            weights = self._regularized(problem, model)
            return Solution(weights, model.finish())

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
        """Forget the network."""
        self._network = None

    def state_dict(self) -> dict[str, np.ndarray]:
        """The network, and who holds its slots."""
        if self._network is None:
            return {}
        return {"holders": self._holders, **self._network.arrays()}

    def load_state_dict(self, state: dict[str, np.ndarray]) -> None:
        """Carry on from what `state_dict` gave."""
        self.reset()
        if state:
            self._start(len(state["holders"]), seed=0).load_arrays(state)
            self._holders = state["holders"].copy()
