"""Iterative EGTA: the paper's Algorithms 1 and 4, which differ only in the meta-solver."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import compress
from typing import cast

import numpy as np

from egta import seeds
from egta.defaults import DEFAULTS
from egta.empirical.base import Mask
from egta.empirical.simulators import Simulator, make_simulator
from egta.empirical.strategy import AnyStrategy
from egta.history import Limits, Row
from egta.methods import components
from egta.methods.backend import GameBackend
from egta.methods.base import Method, Scored
from egta.methods.components import built
from egta.methods.env_backend import EnvBackend
from egta.methods.loops import Loop, PaperLoop, make_loop
from egta.methods.oracle_runner import OracleRunner
from egta.methods.particle_backend import ParticleBackend
from egta.methods.record import Added, Record, Start, State
from egta.methods.tabular_backend import TabularBackend
from egta.profiles.base import AnyPolicy
from egta.solvers.base import Problem, Solution, Solver
from egta.solvers.catalog import make_solver
from mfg_envs.games.kinds import AnyCheckedGame, AnyGame, rules_of
from mfg_envs.inputs.checks import Floats, InputError
from mfg_envs.inputs.limits import require_room
from oracles import Oracle

BACKENDS: dict[str, type[GameBackend]] = {
    "tabular": TabularBackend,
    "stationary": TabularBackend,
    "particle": ParticleBackend,
    "common-noise": ParticleBackend,
    "env": EnvBackend,
}
_WITH_SOFT = 7  # about how many strategies join in an iteration, if soft ones do
_ROUNDING = 1e-11  # of regret, relative to the values; linear solves lose several digits


class EGTA(Method[AnyCheckedGame]):
    """Add each population's best response to its strategy set, then solve the empirical game."""

    runner: OracleRunner
    adapts_budget = True
    _weights: Floats  # the mixture that is reported
    _target: Floats  # the mixture that the oracle responds to next
    _is_exact = False  # whether the meta-solver's last solution was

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
        self._defaults = DEFAULTS[self.rules.kind]
        self._solver: Solver = built(solver or "surrogate-rd", make_solver, Solver, "solver")
        self._loop: Loop = built(loop or "auto", make_loop, Loop, "loop")
        simulator = simulator or self._defaults.simulator
        source: Simulator = built(simulator, make_simulator, Simulator, "simulator")
        self.runner = OracleRunner(self.rules, oracle, seed, self.adapts_budget)
        pooling = self._loop.pooling if self._solver.takes_regions else None
        self.empirical = source.empirical_game(self.rules, self._seed(0, seeds.SIMULATOR), pooling)
        self._players = self.empirical.players
        if self.empirical.max_columns is None:
            self._loop.warn_of_unused_pooling()
        if self._solver.needs_exact_payoffs and not self.empirical.is_exact:
            raise InputError(
                "this solver needs exact payoffs, which are sampled: use the solver surrogate-rd"
            )
        soft = self._loop.soft and self._solver.takes_soft_strategies
        self._backend = BACKENDS[self.rules.kind](self.empirical, self.runner, soft, source.planner)
        components.reset(self._solver)

    def _begin(self, record: Record) -> None:
        self._add_uniform()
        if self.start is not None:
            record.added = self._take_over(self.start)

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
        self._backend.take_over(start.memory)
        return added

    def transferable(self) -> State:
        return self.runner.transferable() | self._backend.transferable()

    def can_use_workers(self) -> bool:
        return self._backend.can_use_workers or super().can_use_workers()

    def unused_settings(self) -> list[str]:
        unused = list(self._defaults.unused)
        if self.empirical.max_columns is None:
            unused += ["loop.regions", "loop.columns"]
        return unused if self._backend.soft else [*unused, "loop.soft"]

    def _advance(self, record: Record) -> None:
        """One iteration of Algorithm 1. `step` then scores it."""
        iteration = record.row["iteration"]
        self.empirical.begin_iteration(self._seed(iteration, seeds.SIMULATOR))

        # 1. Freeze the mean field of the last mixture.
        with record.timing("evaluation"):
            frozen = self._backend.freeze(self._target, iteration - 1)

        # 2. Each population responds to it.
        responses = self._backend.respond(frozen, record)

        with record.timing("solver"):
            # 3. Add the responses to the empirical game.
            # An exact solution is refined as it is, so it must keep its support.
            record.added, previous, old = self._extend(
                dict(enumerate(responses)), self._weights, may_pool=not self._is_exact
            )

            # 4. Solve the empirical game. Its equilibrium is the next mixture.
            self._solve(previous, old, record)

    def _solve(self, previous: Floats, old: Mask, record: Record) -> None:
        """Set the reported mixture, and the oracle's next target, which may be a damped one."""
        self.empirical.begin_solve(previous)
        last_target = _padded(self._target, old) if self._is_exact else previous
        seed = self._seed(record.row["iteration"], seeds.SOLVER)
        is_paper_loop = isinstance(self._loop, PaperLoop)
        negligible = _ROUNDING * float(np.abs(self.history[-1].get("values", 0)).sum())
        problem = Problem(
            self.empirical, previous, old, seed, is_paper_loop, self._defaults.inertia, negligible
        )
        answer = self._solver.solve(problem)
        solution = answer if isinstance(answer, Solution) else Solution(answer)
        found = problem.checked(solution.weights, "the solver's weights")
        target = found if solution.regularized is None else solution.regularized
        self._weights = target
        self._is_exact = solution.is_exact
        # Skip smoothing when no new strategy is in the support.
        smoothing = solution.smoothing
        if smoothing and found[~old].any():
            target = smoothing * last_target + (1 - smoothing) * found
        self._target = target
        record.row.update(cast(Row, solution.figures))
        for i, shares in enumerate(self.empirical.shares(found)):
            n_new = len(record.added.strategies.get(i, ()))
            self.runner.note_weight(i, shares[len(shares) - n_new :].sum())

    def _seed(self, iteration: int, stream: int) -> int:
        return seeds.derive(self.runner.seed, iteration, stream)

    def _add_uniform(self) -> None:
        for population, uniform in enumerate(self._backend.uniform()):
            self.empirical.add(population, uniform)
        self._weights = self._target = self.empirical.simplices.uniform()

    def _add(self, strategies: Mapping[int, Sequence[AnyStrategy]]) -> dict[int, list[AnyStrategy]]:
        """Add each population's `strategies`, and return those that were new, if any were."""
        new: dict[int, list[AnyStrategy]] = {}
        for population, candidates in strategies.items():
            for strategy in candidates:
                if self.empirical.add(population, strategy):
                    new.setdefault(population, []).append(strategy)
        return new

    def _extend(
        self, strategies: Mapping[int, Sequence[AnyStrategy]], weights: Floats, may_pool: bool
    ) -> tuple[Added, Floats, Mask]:
        """Add the new `strategies`.

        Also returns `weights`, re-indexed after pooling, and a mask of the old strategies.
        """
        old_sizes = self.empirical.simplices.sizes
        new = self._add(strategies)
        old = self.empirical.simplices.among(old_sizes)
        if new and not may_pool:
            self.empirical.keep_columns(old_sizes)
        laid_out, still_old = self.empirical.pool(_padded(weights, old), old)
        pooled_by = weights if len(still_old) < len(old) else None
        return Added(new, pooled_by), laid_out, still_old

    def _score(self, record: Record, limits: Limits | None) -> Scored:
        row = record.row
        utilities = self.empirical.payoffs(self._weights)[1]
        row.update(self.empirical.totals())
        row["empirical_regret"] = self.empirical.simplices.regret(self._weights, utilities)
        row["strategies"] = list(map(len, self.strategies))
        row["weights"] = [shares.tolist() for shares in self.empirical.shares(self._weights)]
        return self._backend.score(self._weights, record, limits)

    def _require_room(self, iterations: int, what: str) -> float:
        has_soft = self._backend.soft and self._defaults.has_policy_tables
        strategies = 1 + iterations * (_WITH_SOFT if has_soft else 1)
        kept = min(strategies, 2 * (self.empirical.max_columns or strategies))
        # Each row of the history has all weights.
        history = 16 * iterations * self.rules.n_populations * strategies
        more_bytes = history + self._backend.working_bytes()
        return require_room(self.rules.entries(self.empirical.players), what, kept, more_bytes)

    def deferred_policy(self, row: Row) -> Callable[[], AnyPolicy]:
        return partial(self._backend.policy, row["weights"], self.evaluation.mean_field)

    @property
    def strategies(self) -> list[list[AnyStrategy]]:
        return self.empirical.strategies

    def state_dict(self) -> State:
        state = self.runner.state_dict() | self._backend.state_dict()
        state |= components.save(self._solver, "solver")
        state["is_exact"] = np.array(self._is_exact)
        if self._target is not self._weights:
            state["target"] = self._target
        if not np.array_equal(self._weights, np.concatenate(self.history[-1]["weights"])):
            state["weights"] = self._weights  # the history has only each strategy's total
        return state

    def _load(self, state: State, added: Iterable[Added]) -> None:
        self._add_uniform()
        for step in added:
            if step.mixture is None:  # nothing was pooled
                self.empirical.keep_columns(self.empirical.simplices.sizes)
                self._add(step.strategies)
            else:
                self._extend(step.strategies, step.mixture, may_pool=True)
        last = self.history[-1]
        self._weights = state.get("weights", np.concatenate(last["weights"]))
        self._target = state.get("target", self._weights)
        self._is_exact = bool(state.get("is_exact", False))
        sizes = {self.empirical.simplices.size, len(self._weights), len(self._target)}
        if list(map(len, self.strategies)) != last["strategies"] or len(sizes) > 1:
            raise InputError("the checkpoint's strategies do not match the history")
        self.empirical.counts.queries = last["utility_queries"]
        self.empirical.counts.rollouts = last.get("rollouts", 0)
        self.runner.load_state_dict(state)
        self._backend.restore(state, self._weights, last["iteration"])
        components.load(self._solver, "solver", state)


def _padded(weights: Floats, old: Mask) -> Floats:
    """With zero for the new entries."""
    padded = np.zeros(len(old))
    padded[old] = weights
    return padded
