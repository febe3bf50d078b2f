"""Iterative EGTA: the paper's Algorithms 1 and 4, which differ only in the meta-solver."""

from typing import Any

import numpy as np

from egta import seeds
from egta.empirical.particles import ParticleEmpiricalGame
from egta.empirical.simulators import Simulator, make_simulator
from egta.empirical.strategy import Strategy
from egta.empirical.tabular import TabularGame
from egta.methods import components
from egta.methods.arena import Arena
from egta.methods.base import Added, Method, Record, Row, Scored, State
from egta.methods.particle_arena import ParticleArena
from egta.methods.responder import Responder
from egta.methods.tabular_arena import TabularArena
from egta.solvers.base import Problem, Solution, Solver
from egta.solvers.catalog import make_solver
from mfg_envs import ParticleGame
from mfg_envs.games.kinds import AnyGame, rules_of
from mfg_envs.inputs.checks import InputError, brief
from oracles import Oracle


def kind_defaults(is_particle_game: bool) -> dict[str, str]:
    """The oracle and the simulator that a game of this kind gets unless others are named."""
    if is_particle_game:
        return {"oracle": "ppo", "simulator": "sampled"}
    return {"oracle": "exact", "simulator": "exact"}


def _arena(rules: Any, simulator: Simulator | str, responder: Responder) -> Arena:
    simulator = make_simulator(simulator) if isinstance(simulator, str) else simulator
    if not isinstance(simulator, Simulator):
        raise InputError(
            f"simulator must be a name or come from make_simulator, not {brief(simulator)}"
        )
    empirical = simulator.empirical_game(rules, seeds.derive(responder.seed, 0, seeds.SIMULATOR))
    if isinstance(empirical, TabularGame):
        return TabularArena(empirical, responder)
    assert isinstance(empirical, ParticleEmpiricalGame)
    return ParticleArena(empirical, responder)


class EGTA(Method):
    """Add each population's best response to its strategy set, then solve the empirical game."""

    def __init__(
        self,
        game: AnyGame,
        oracle: Oracle | str | None,
        solver: Solver | str,
        simulator: Simulator | str | None,
        seed: int,
    ) -> None:
        super().__init__(rules_of(game))
        defaults = kind_defaults(isinstance(game, ParticleGame))
        self._solver = make_solver(solver) if isinstance(solver, str) else solver
        if not isinstance(self._solver, Solver):
            raise InputError(f"solver must be a name or an egta.Solver, not {brief(solver)}")
        responder = Responder(self.rules, defaults["oracle"] if oracle is None else oracle, seed)
        self._arena = _arena(
            self.rules, defaults["simulator"] if simulator is None else simulator, responder
        )
        self.empirical = self._arena.empirical
        if self._solver.needs_exact_payoffs and not self.empirical.is_exact:
            raise InputError(
                "newton needs exact payoffs, and these are sampled: use the solver surrogate-rd"
            )
        components.reset(self._solver)
        self._weights = np.ones(self.rules.n_populations)
        self._target = self._weights  # the mixture that the oracle replies to

    def _peak_bytes(self, iterations: int) -> float:
        each = self.empirical.strategy_bytes() + 16 * iterations  # every row has all weights
        return self._arena.working_bytes() + self.rules.n_populations * (iterations + 1) * each

    def _add(self, strategies: Added) -> Added:
        """Those that were new."""
        new = {i: [s for s in own if self.empirical.add(i, s)] for i, own in strategies.items()}
        return {i: own for i, own in new.items() if own}

    def _add_uniform(self) -> None:
        self._add({i: [uniform] for i, uniform in enumerate(self._arena.uniform())})

    def _begin(self, record: Record) -> None:
        self._add_uniform()
        self._arena.settle(self._weights, record)

    def _advance(self, record: Record) -> None:
        empirical, seed, iteration = (
            self.empirical,
            self._arena.responder.seed,
            record.row["iteration"],
        )
        empirical.begin_iteration(seeds.derive(seed, iteration, seeds.SIMULATOR))
        replies = self._arena.replies(self._target, record)
        with record.timing("solver"):
            old_sizes = empirical.simplices.sizes
            record.added = self._add(dict(enumerate(replies)))
            old = empirical.simplices.among(old_sizes)
            previous, aimed_at = np.zeros((2, len(old)))
            previous[old], aimed_at[old] = self._weights, self._target
            problem = Problem(empirical, previous, old, seeds.derive(seed, iteration, seeds.SOLVER))
            solution = self._solver.solve(problem)
        solution = solution if isinstance(solution, Solution) else Solution(solution)
        found = solution.weights if solution.regularized is None else solution.regularized
        self._weights = self._target = problem.checked(found, "the solver's weights")
        # If the replies to a smoothed target were of no use, aim at the solution itself next.
        if (kept := self._solver.smoothing) and self._weights[~old].any():
            self._target = kept * aimed_at + (1 - kept) * self._weights
        record.row.update(solution.figures)
        self._arena.settle(self._weights, record)

    def _appraise(self, row: Row) -> Scored:
        simplices, weights = self.empirical.simplices, self._weights
        row.update(
            self.empirical.totals(),
            empirical_regret=simplices.regret(weights, self.empirical.measure(weights)[1]),
            strategies=simplices.sizes,
            weights=[own.tolist() for own in simplices.split(weights)],
        )
        return self._arena.appraise(weights, row["iteration"])

    def policy(self) -> Any:
        return self._arena.policy(self.history[-1]["weights"], self.appraisal)

    @property
    def strategies(self) -> list[list[Strategy]]:
        return self.empirical.strategies

    def state_dict(self) -> State:
        state = {**self._arena.state_dict(), **components.save(self._solver, "solver")}
        return state if self._target is self._weights else {**state, "target": self._target}

    def _load(self, state: State, added: list[Added]) -> None:
        self._add_uniform()
        for strategies in added:
            self._add(strategies)
        last = self.history[-1]
        if self.empirical.simplices.sizes != last["strategies"]:
            raise InputError("the checkpoint's strategies do not match the history")
        self._weights = np.concatenate(last["weights"])
        self._target = state.get("target", self._weights)
        self.empirical.tally.queries = last["utility_queries"]
        self.empirical.tally.rollouts = last.get("rollouts", 0)
        self._arena.load_state_dict(state)
        components.load(self._solver, "solver", state)
