"""Iterative EGTA: the paper's Algorithms 1 and 4, which differ only in the meta-solver."""

import numpy as np

from egta import seeds
from egta.empirical.simulators import Simulator, make_simulator
from egta.empirical.strategy import Strategy, compact
from egta.evaluation import Appraisal
from egta.methods import components
from egta.methods.base import Method, Record, Row, State
from egta.methods.responder import Responder
from egta.solvers.base import Problem, Solution, Solver
from egta.solvers.catalog import make_solver
from mfg_envs import Game
from mfg_envs.inputs.checks import Floats, InputError
from mfg_envs.tabular.forward import policy_of
from oracles import Oracle


class EGTA(Method):
    """Add each population's best response to its strategy set, then solve the empirical game."""

    default_oracle = "ppo"

    def __init__(
        self,
        game: Game,
        oracle: Oracle | str,
        solver: Solver | str,
        simulator: Simulator | str,
        seed: int,
    ) -> None:
        super().__init__(game)
        self._solver = make_solver(solver) if isinstance(solver, str) else solver
        simulator = make_simulator(simulator) if isinstance(simulator, str) else simulator
        if not isinstance(self._solver, Solver):
            raise InputError(f"solver must be a name or an egta.Solver, not {solver!r}")
        if not isinstance(simulator, Simulator):
            raise InputError(
                f"simulator must be a name or come from make_simulator, not {simulator!r}"
            )
        self.empirical = simulator.empirical_game(self.rules)
        if self._solver.needs_exact_payoffs and not self.empirical.is_exact:
            raise InputError(
                "newton needs exact payoffs, and these are sampled: use the solver surrogate-rd"
            )
        components.reset(self._solver)
        self._responder = Responder(self.rules, oracle, seed)
        self._weights = np.ones(self.rules.n_populations)
        self._target = self._weights  # the mixture that the oracle replies to

    def _kept_bytes(self, iterations: int) -> float:
        each = self.empirical.strategy_bytes() + 16 * iterations  # every row has all weights
        return self.rules.n_populations * iterations * each

    def _add_uniform(self) -> None:
        for population, uniform in enumerate(self.rules.uniform_policy()):
            self.empirical.add(population, compact(uniform, self.rules.n_actions))

    def _begin(self, record: Record) -> None:
        self._add_uniform()

    def _advance(self, record: Record) -> None:
        empirical, seed, iteration = self.empirical, self._responder.seed, record.row["iteration"]
        with record.timing("evaluation"):
            empirical.begin_iteration(seeds.derive(seed, iteration, seeds.SIMULATOR))
            target = empirical.target(self._target)
        replies = self._responder.respond(target, record)
        with record.timing("solver"):
            old_sizes = empirical.simplices.sizes
            record.added = {i: s for i, s in enumerate(replies) if empirical.add(i, s)}
            old = empirical.simplices.among(old_sizes)
            previous, aimed_at = np.zeros((2, len(old)))
            previous[old], aimed_at[old] = self._weights, self._target
            problem = Problem(empirical, previous, old, seeds.derive(seed, iteration, seeds.SOLVER))
            solution = self._solver.solve(problem)
        solution = solution if isinstance(solution, Solution) else Solution(solution)
        self._weights = self._target = problem.checked(solution.weights, "the solver's weights")
        # If the replies to a smoothed target were of no use, aim at the solution itself next.
        if (kept := self._solver.smoothing) and self._weights[~old].any():
            self._target = kept * aimed_at + (1 - kept) * self._weights
        record.row.update(solution.figures)

    def _appraise(self, row: Row) -> Appraisal:
        simplices, weights = self.empirical.simplices, self._weights
        row.update(
            self.empirical.totals(),
            empirical_regret=simplices.regret(weights, self.empirical.measure(weights)[1]),
            strategies=simplices.sizes,
            weights=[own.tolist() for own in simplices.split(weights)],
        )
        return self.empirical.appraise(weights)

    def policy(self) -> Floats:
        return policy_of(self.mean_field.occupancy, self.rules.allowed)

    @property
    def strategies(self) -> list[list[Strategy]]:
        return self.empirical.strategies

    def state_dict(self) -> State:
        state = {**self._responder.state_dict(), **components.save(self._solver, "solver")}
        return state if self._target is self._weights else {**state, "target": self._target}

    def _load(self, state: State, added: list[dict[int, Strategy]]) -> None:
        self._add_uniform()
        for strategies in added:
            for population, strategy in strategies.items():
                self.empirical.add(population, strategy)
        last = self.history[-1]
        if self.empirical.simplices.sizes != last["strategies"]:
            raise InputError("the checkpoint's strategies do not match the history")
        self._weights = np.concatenate(last["weights"])
        self._target = state.get("target", self._weights)
        self.empirical.tally.queries = last["utility_queries"]
        self.empirical.tally.rollouts = last.get("rollouts", 0)
        self._responder.load_state_dict(state)
        components.load(self._solver, "solver", state)
