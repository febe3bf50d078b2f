"""Iterative EGTA: the paper's Algorithms 1 and 4, which differ only in the meta-solver."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import compress
from typing import Any, cast

import numpy as np

from egta import seeds
from egta.empirical.base import Mask
from egta.empirical.simulators import Simulator, make_simulator
from egta.empirical.strategy import Strategy
from egta.history import Row
from egta.methods import components
from egta.methods.backend import GameBackend
from egta.methods.base import USUAL_ITERATIONS, Added, Method, Record, Scored, State
from egta.methods.common_noise_backend import CommonNoiseBackend
from egta.methods.loops import Loop, make_loop
from egta.methods.oracle_runner import OracleRunner
from egta.methods.particle_backend import ParticleBackend
from egta.methods.start import Start
from egta.methods.tabular_backend import TabularBackend
from egta.solvers.base import Problem, Solution, Solver
from egta.solvers.catalog import make_solver
from mfg_envs.games.kinds import AnyGame, rules_of
from mfg_envs.inputs.checks import Floats, InputError, brief
from mfg_envs.inputs.limits import require_room
from oracles import Oracle

BACKENDS: dict[str, type[GameBackend]] = {
    "tabular": TabularBackend,
    "stationary": TabularBackend,
    "particle": ParticleBackend,
    "common-noise": CommonNoiseBackend,
}
_WITH_SOFT = 7  # about how many strategies join in an iteration, if soft ones do


class EGTA(Method):
    """Add each population's best response to its strategy set, then solve the empirical game."""

    start: Start | None = None  # an earlier solution to begin from
    _weights: Floats  # the mixture that is reported
    _target: Floats  # the mixture that the oracle responds to next

    def __init__(
        self,
        game: AnyGame,
        oracle: Oracle | str | None,
        solver: Solver | str,
        simulator: Simulator | str | None,
        seed: int,
        loop: Loop | str,
    ) -> None:
        super().__init__(rules_of(game))
        backend = BACKENDS[self.rules.kind]
        self._solver: Solver = _made(solver or "surrogate-rd", make_solver, Solver, "solver")
        self._loop: Loop = _made(loop or "auto", make_loop, Loop, "loop")
        simulator = simulator or backend.defaults["simulator"]
        source: Simulator = _made(simulator, make_simulator, Simulator, "simulator")
        oracle = backend.defaults["oracle"] if oracle is None else oracle
        first_steps = backend.first_steps if self._solver.judges_strategies else None
        self.runner = OracleRunner(self.rules, oracle, seed, first_steps)
        pooling = self._loop.pooling if self._solver.takes_regions else None
        self.empirical = source.empirical_game(self.rules, self._seed(0, seeds.SIMULATOR), pooling)
        if self.empirical.max_columns is None:
            self._loop.warn_of_unused_pooling()
        if self._solver.needs_exact_payoffs and not self.empirical.is_exact:
            raise InputError(
                "this solver needs exact payoffs, which are sampled: use the solver surrogate-rd"
            )
        soft = self._loop.soft and self._solver.takes_soft_strategies
        self._backend = backend(self.empirical, self.runner, soft, source.planner)
        components.reset(self._solver)

    @property
    def usual_iterations(self) -> int:
        return self._backend.adaptive_iterations if self.runner.budget else USUAL_ITERATIONS

    def _begin(self, record: Record) -> None:
        self._add_uniform()
        if self.start is not None:
            record.added = self._take_over(self.start)
        self._backend.finish_iteration(self._weights, record)

    def _take_over(self, start: Start) -> Added:
        """Begin with an earlier run's strategies, weights and networks."""
        added = Added()
        shares = []
        for i, (strategies, weights) in enumerate(start.mixtures):
            is_new = np.array([self.empirical.add(i, strategy) for strategy in strategies])
            shares.append(np.array([weights[~is_new].sum(), *weights[is_new]]))  # uniform is first
            if is_new.any():
                added.strategies[i] = list(compress(strategies, is_new))
        self._weights = self._target = self.empirical.weights_of(shares)
        self.runner.take_over(start.memory)
        return added

    def transferable(self) -> State:
        return self.runner.transferable()

    def unused_settings(self) -> list[str]:
        unused = [*self._backend.unused_settings()]
        if self.empirical.max_columns is None:
            unused += ["loop.regions", "loop.columns"]
        return unused if self._backend.soft else [*unused, "loop.soft"]

    def _advance(self, record: Record) -> None:
        """One iteration of Algorithm 1."""
        iteration = record.row["iteration"]
        self.empirical.begin_iteration(self._seed(iteration, seeds.SIMULATOR))

        # 1. Each population finds a best response to the current mean field.
        responses = self._backend.best_responses(self._target, record)

        with record.timing("solver"):
            # 2. The best responses join the empirical game.
            start = self._weights if self._solver.smoothing else self._target
            record.added, previous, old = self._extend(dict(enumerate(responses)), start)

            # 3. The meta-solver finds an equilibrium of the empirical game.
            self.empirical.begin_solve(previous)
            seed = self._seed(iteration, seeds.SOLVER)
            problem = Problem(
                self.empirical, previous, old, seed, self._loop.is_papers, self._backend.inertia
            )
            solution = self._solver.solve(problem)

        # 4. That equilibrium gives the next mean field.
        self._adopt(
            solution if isinstance(solution, Solution) else Solution(solution), problem, record
        )
        self._backend.finish_iteration(self._weights, record)

    def _adopt(self, solution: Solution, problem: Problem, record: Record) -> None:
        """Set the reported mixture, and the oracle's next target, which may be a damped one."""
        found = problem.checked(solution.weights, "the solver's weights")
        target = found if solution.regularized is None else solution.regularized
        is_accurate = self._loop.accurate and not self._backend.responds_to_result
        self._weights = found if is_accurate else target
        # Skip smoothing when no new strategy is in the support.
        smoothing = self._solver.smoothing
        if smoothing and found[~problem.old].any():
            target = smoothing * _padded(self._target, problem.old) + (1 - smoothing) * found
        self._target = target
        record.row.update(cast(Row, solution.figures))
        for i, shares in enumerate(self.empirical.shares(found)):
            n_new = len(record.added.strategies.get(i, ()))
            new_weight = shares[len(shares) - n_new :].sum()
            self.runner.note_weight(i, new_weight, self._backend.useful_weight)

    def _seed(self, iteration: int, stream: int) -> int:
        return seeds.derive(self.runner.seed, iteration, stream)

    def _add_uniform(self) -> None:
        for population, uniform in enumerate(self._backend.uniform()):
            self.empirical.add(population, uniform)
        self._weights = self._target = self.empirical.simplices.uniform()

    def _add(self, strategies: dict[int, list[Strategy]]) -> dict[int, list[Strategy]]:
        """Add each population's `strategies`, and return those that were new."""
        return {i: [s for s in own if self.empirical.add(i, s)] for i, own in strategies.items()}

    def _extend(
        self, strategies: dict[int, list[Strategy]], weights: Floats
    ) -> tuple[Added, Floats, Mask]:
        """Add the new `strategies`.

        Also returns `weights`, re-indexed after pooling, and a mask of the old strategies.
        """
        old_sizes = self.empirical.simplices.sizes
        new = self._add(strategies)
        old = self.empirical.simplices.among(old_sizes)
        laid_out, still_old = self.empirical.pool(_padded(weights, old), old)
        pooled_by = weights if len(still_old) < len(old) else None
        return Added({i: own for i, own in new.items() if own}, pooled_by), laid_out, still_old

    def _evaluate(self, row: Row) -> Scored:
        utilities = self.empirical.payoffs(self._weights)[1]
        row.update(self.empirical.totals())
        row["empirical_regret"] = self.empirical.simplices.regret(self._weights, utilities)
        row["strategies"] = list(map(len, self.strategies))
        row["weights"] = [shares.tolist() for shares in self.empirical.shares(self._weights)]
        return self._backend.evaluate(self._weights, row["iteration"])

    def _search_thoroughly(self, record: Record) -> bool:
        return self._backend.search_thoroughly(record)

    def _require_room(self, iterations: int, what: str) -> float:
        has_soft = self._backend.soft and self._backend.has_policy_tables
        strategies = 1 + iterations * (_WITH_SOFT if has_soft else 1)
        kept = min(strategies, 2 * (self.empirical.max_columns or strategies))
        # Each row of the history has all weights.
        history = 16 * iterations * self.rules.n_populations * strategies
        more_bytes = history + self._backend.working_bytes()
        return require_room(self.rules.entries(self.empirical.players), what, kept, more_bytes)

    def deferred_policy(self) -> Callable[[], Any]:
        return partial(self._backend.policy, self.history[-1]["weights"], self.evaluation)

    @property
    def strategies(self) -> list[list[Strategy]]:
        return self.empirical.strategies

    def state_dict(self) -> State:
        state = {**self._backend.state_dict(), **components.save(self._solver, "solver")}
        if self._target is not self._weights:
            state["target"] = self._target
        if not np.array_equal(self._weights, np.concatenate(self.history[-1]["weights"])):
            state["weights"] = self._weights  # the history has only each strategy's total
        return state

    def _load(self, state: State, added: Iterable[Added]) -> None:
        self._add_uniform()
        for step in added:
            if step.mixture is None:  # nothing was pooled
                self._add(step.strategies)
            else:
                self._extend(step.strategies, step.mixture)
        last = self.history[-1]
        self._weights = state.get("weights", np.concatenate(last["weights"]))
        self._target = state.get("target", self._weights)
        sizes = {self.empirical.simplices.size, len(self._weights), len(self._target)}
        if list(map(len, self.strategies)) != last["strategies"] or len(sizes) > 1:
            raise InputError("the checkpoint's strategies do not match the history")
        self.empirical.counts.queries = last["utility_queries"]
        self.empirical.counts.rollouts = last.get("rollouts", 0)
        self._backend.load_state_dict(state)
        components.load(self._solver, "solver", state)


def _made(given: Any, make: Callable[[str], Any], kind: type, what: str) -> Any:
    """A component that was given by its name, or as an object of this `kind`."""
    made = make(given) if isinstance(given, str) else given
    if not isinstance(made, kind):
        raise InputError(f"{what} must be a name or come from make_{what}, not {brief(given)}")
    return made


def _padded(weights: Floats, old: Mask) -> Floats:
    """With zero for the new entries."""
    padded = np.zeros(len(old))
    padded[old] = weights
    return padded
