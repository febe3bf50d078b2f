"""Iterative EGTA: the paper's Algorithms 1 and 4, which differ only in the meta-solver."""

import numpy as np

from egta import seeds
from egta.empirical.simulators import ExactSimulator, SampledSimulator, make_simulator
from egta.empirical.strategy import Strategy, compact
from egta.evaluation import Appraisal
from egta.methods import components
from egta.methods.base import Method, Record, Row, State
from egta.methods.responder import Responder
from egta.solvers.base import Problem, Solver
from egta.solvers.catalog import make_solver
from mfg_envs import Game
from mfg_envs.inputs.checks import Floats, InputError
from mfg_envs.tabular.forward import policy_of
from mfg_envs.tabular.grid_game import GridGame
from oracles import Oracle


class EGTA(Method):
    """Add each population's best response to its strategy set, then solve the empirical game."""

    def __init__(
        self,
        game: Game,
        oracle: Oracle | str,
        solver: Solver | str,
        simulator: ExactSimulator | str,
        seed: int,
    ) -> None:
        super().__init__(game)
        self._solver = make_solver(solver) if isinstance(solver, str) else solver
        simulator = make_simulator(simulator) if isinstance(simulator, str) else simulator
        if not isinstance(self._solver, Solver):
            raise InputError(f"solver must be a name or come from make_solver, not {solver!r}")
        if not isinstance(simulator, ExactSimulator):
            raise InputError(
                f"simulator must be a name or come from make_simulator, not {simulator!r}"
            )
        self._sampled = isinstance(simulator, SampledSimulator)
        if self._sampled and self._solver.needs_exact_payoffs:
            raise InputError(
                "newton needs exact payoffs: use another solver with the sampled simulator"
            )
        components.reset(self._solver)
        self._responder = Responder(game, oracle, seed)
        self.empirical = simulator.empirical_game(game)
        self._weights = np.ones(game.n_populations)
        self._target = self._weights  # the mixture that the oracle replies to

    def _kept_bytes(self, iterations: int) -> float:
        populations, horizon, states, actions = self.game.policy_shape
        numbers = (horizon + 1) * states * (1 if isinstance(self.game, GridGame) else actions)
        # Each strategy's row is copied when storage grows, and each history row has all weights.
        return populations * iterations * (17 * numbers + 16 * iterations)

    def _add_uniform(self) -> None:
        game = self.game
        uniform = np.full(game.policy_shape[1:], 1 / game.n_actions)
        for population in range(game.n_populations):
            self.empirical.add(population, compact(uniform, game.n_actions))

    def _begin(self, record: Record) -> None:
        self._add_uniform()

    def _advance(self, record: Record) -> None:
        empirical, seed, iteration = self.empirical, self._responder.seed, record.row["iteration"]
        with record.timing("evaluation"):
            target = self._appraise_target(seed, iteration)
        replies = self._responder.respond(target, record)
        with record.timing("solver"):
            old_sizes = empirical.simplices.sizes
            record.added = {i: s for i, s in enumerate(replies) if empirical.add(i, s)}
            old = empirical.simplices.among(old_sizes)
            previous, aimed_at = np.zeros((2, len(old)))
            previous[old], aimed_at[old] = self._weights, self._target
            problem = Problem(empirical, previous, old, seeds.derive(seed, iteration, seeds.SOLVER))
            solution = self._solver.solve(problem)
        self._weights = self._target = solution.weights
        # If the replies to a smoothed target were of no use, aim at the solution itself next.
        if (kept := self._solver.smoothing) and self._weights[~old].any():
            self._target = kept * aimed_at + (1 - kept) * self._weights
        record.row.update(solution.figures)

    def _appraise_target(self, seed: int, iteration: int) -> Appraisal:
        if self._sampled:
            self.empirical.begin_iteration(seeds.derive(seed, iteration, seeds.SIMULATOR))
            return Appraisal(self.game, self.empirical.estimate(self._target))
        if self._target is self._weights:
            return self.appraisal
        return self._appraise_mixture(self._target)

    def _appraise_mixture(self, weights: Floats) -> Appraisal:
        mean_field, utilities = self.empirical.measure(weights)
        return Appraisal(self.game, mean_field, self.empirical.simplices.sums(weights * utilities))

    def _appraise(self, row: Row) -> Appraisal:
        simplices, weights, tally = self.empirical.simplices, self._weights, self.empirical.tally
        row.update(
            utility_queries=tally.queries,
            empirical_regret=simplices.regret(weights, self.empirical.measure(weights)[1]),
            strategies=simplices.sizes,
            weights=[own.tolist() for own in simplices.split(weights)],
        )
        if self._sampled:
            row["rollouts"] = tally.rollouts
        return self._appraise_mixture(weights)

    def policy(self) -> Floats:
        return policy_of(self.mean_field.occupancy)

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
