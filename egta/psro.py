"""Iterative EGTA, which is PSRO for mean field games: the paper's Algorithms 1 and 4.

Each population has a set of strategies, and the *empirical game* is the game restricted to those
sets. A *mixture* is a flat vector (K,) of weights for the strategies of all populations. `_iterate`
is the algorithm, and the two algorithms differ only in the meta-solver.
"""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import compress
from typing import Any, cast

import numpy as np

from egta.components import Loop, PaperLoop, Simulator, built, make_loop, make_simulator
from egta.empirical.base import MIN_WEIGHT, AnyStrategy, all_from_arrays, to_arrays
from egta.history import Added, Row, Scored, State, Stream, derive_seed
from egta.kinds.base import AnyPolicy, Candidate, Replies
from egta.method import Method, Scores
from egta.runner import AnyOracle, OracleRunner
from egta.solvers.base import Problem, Solution, Solver
from egta.solvers.catalog import make_solver
from mfg_envs.kinds import AnyCheckedGame, AnyGame, read_game
from mfg_envs.validation import Floats, InputError, Mask, require_room, warn
from oracles.base import entries_under

ByPopulation = dict[int, list[AnyStrategy]]
_WITH_SOFT = 7  # about how many strategies join in an iteration, if soft ones do
_ROUNDING = 1e-11  # of regret, relative to the values; linear solves lose several digits


class EGTA(Method[AnyCheckedGame]):
    """Add each population's best response to its strategy set, then solve the empirical game."""

    runner: OracleRunner
    _mixture: Floats  # the solution
    _target: Floats  # the mixture that the oracle responds to, which may be a running average
    _frozen: Any = None  # the game against the mixture, while its estimate is the last row
    _is_exact = False  # whether the meta-solver's last solution was

    def __init__(
        self,
        game: AnyGame,
        oracle: AnyOracle,
        solver: Solver | str,
        simulator: Simulator | str | None,
        seed: int,
        loop: Loop | str,
    ) -> None:
        super().__init__(read_game(game))
        kind = self.kind
        self._solver: Solver = built(solver or "surrogate-rd", make_solver, Solver, "solver")
        self._loop: Loop = built(loop or "auto", make_loop, Loop, "loop")
        simulator = simulator or kind.default_simulator
        source: Simulator = built(simulator, make_simulator, Simulator, "simulator")
        self.runner = OracleRunner(self.game, oracle, seed, self._solver._ranks_strategies)
        self._is_paper_loop = isinstance(self._loop, PaperLoop)
        has_columns = self._solver.takes_regions and not self._is_paper_loop
        caps = (self._loop.regions, self._loop.columns) if has_columns else None
        simulator_seed = derive_seed(self.runner.seed, 0, Stream.SIMULATOR)
        self.empirical = source.empirical_game(self.game, simulator_seed, caps)
        self._players = self.empirical.players
        for name in ("regions", "columns") if self.empirical.max_columns is None else ():
            if getattr(self._loop, name) not in (getattr(Loop, name), 1):
                warn(f"loop.{name} has no effect with this solver, simulator and game")
        if self._solver.needs_exact_payoffs and not self.empirical.is_exact:
            raise InputError(
                "this solver needs exact payoffs, which are sampled: use the solver surrogate-rd"
            )
        self._soft = self._loop.soft and self._solver.takes_soft_strategies
        self._kind = kind(self.empirical, self.runner.oracle, self.runner.seed, source.planner)
        self.runner.experience = self._kind.experience
        self._replies: Replies = []  # those that have yet to join the set
        self._solver.reset()

    def _iterate(self) -> Scores:
        """Algorithm 1, which yields once in each iteration.

        An estimate of regret needs the replies to the mixture. An exact regret does not, so a
        tabular run yields earlier, and trains no reply that would never join the set.
        """
        kind = self._kind
        if not self.history:
            self._begin()
        while True:
            if kind.has_exact_regret:
                yield self._score()
            is_resumed = bool(self._replies)  # which then come from the checkpoint
            if not is_resumed:
                self.runner.explore(self.record)
            frozen = kind.freeze(self._target, self.record.row["iteration"])
            if not is_resumed:
                self._replies = self.runner.respond(frozen, self.record, self._soft)
            if not kind.has_exact_regret:
                self._frozen = frozen
                yield self._score()
                self._frozen = None
            with self.record.timing("solver"):
                previous, old = self._add_replies()
                self._solve(previous, old)

    def _score(self) -> Scored:
        """Score the mixture, and describe the empirical game in the iteration's row."""
        row = self.record.row
        row.update(self.empirical.totals())
        row["empirical_regret"] = self.empirical.regret(self._mixture)
        row["strategies"] = list(map(len, self.strategies))
        row["weights"] = [shares.tolist() for shares in self.empirical.shares(self._mixture)]
        return self._kind.score(Candidate(self._mixture, self._frozen, self._replies, self.record))

    def _judged(self) -> Scored | None:
        return self._kind.judged(Candidate(self._mixture, self._frozen, self._replies, self.record))

    def _add_replies(self) -> tuple[Floats, Mask]:
        """Add the replies to the empirical game. The values are the last two of `_extend`."""
        replies = dict(enumerate(self._replies))
        self._replies = []
        # An exact solution is refined as it is, so it must keep its support.
        self.record.added, previous, old = self._extend(replies, self._mixture, not self._is_exact)
        return previous, old

    def _solve(self, previous: Floats, old: Mask) -> None:
        """Solve the empirical game. Its equilibrium is the next mixture.

        Args:
            previous: (K,), the last mixture, with no weight on the new strategies.
            old: (K,), false for the new strategies.
        """
        record = self.record
        self.empirical.begin_solve(previous)
        seed = derive_seed(self.runner.seed, record.row["iteration"], Stream.SOLVER)
        negligible = _ROUNDING * float(np.abs(self.history[-1]["values"]).sum())
        problem = Problem(
            self.empirical, previous, old, seed, self._is_paper_loop, self._kind.inertia, negligible
        )
        answer = self._solver.solve(problem)
        solution = answer if isinstance(answer, Solution) else Solution(answer)
        found = problem.checked(solution.weights, "the solver's weights")
        last_target = _padded(self._target, old) if self._is_exact else previous
        self._mixture = found if solution.regularized is None else solution.regularized
        self._target = self._mixture
        self._is_exact = solution.is_exact
        # Skip smoothing when no new strategy is in the support.
        if solution.smoothing and self._kind.has_exact_regret and found[~old].any():
            self._target = solution.smoothing * last_target + (1 - solution.smoothing) * found
            self._target[self._target < MIN_WEIGHT] = 0  # or the support would grow for ever
        record.row.update(cast(Row, solution.figures))
        for i, shares in enumerate(self.empirical.shares(found)):
            n_new = len(record.added.strategies.get(i, ()))
            self.runner.adapt_budget(i, shares[len(shares) - n_new :].sum())

    def _begin(self) -> None:
        """Iteration 0: the uniform policy, or the `start`'s strategies, weights and networks."""
        self._add_uniform()
        if self.start is None:
            return
        shares = []
        for i, (strategies, weights) in enumerate(self.start.mixtures):
            is_new = np.array([self.empirical.add(i, strategy) for strategy in strategies])
            shares.append(np.array([weights[~is_new].sum(), *weights[is_new]]))  # uniform is first
            if is_new.any():
                self.record.added.strategies[i] = list(compress(strategies, is_new))
        self._mixture = self._target = self.empirical.weights_of(shares)
        self.runner.take_over(self.start.memory)
        self._kind.take_findings(self.start.memory)

    def _add_uniform(self) -> None:
        for population, uniform in enumerate(self._kind.uniform()):
            self.empirical.add(population, uniform)
        self._mixture = self._target = self.empirical.simplices.uniform()

    def _add(self, strategies: ByPopulation) -> ByPopulation:
        """Add each population's `strategies`, and return those that were new, if any were."""
        new: ByPopulation = {}
        for population, candidates in strategies.items():
            for strategy in candidates:
                if self.empirical.add(population, strategy):
                    new.setdefault(population, []).append(strategy)
        return new

    def _extend(
        self, strategies: ByPopulation, weights: Floats, may_merge: bool
    ) -> tuple[Added, Floats, Mask]:
        """Add the new `strategies`.

        Also returns `weights`, laid out anew after any merge, and a mask of the old strategies.
        """
        old_sizes = self.empirical.simplices.sizes
        new = self._add(strategies)
        old = self.empirical.simplices.among(old_sizes)
        if new and not may_merge:
            self.empirical.keep_columns(old_sizes)
        laid_out, still_old = self.empirical.shrink(_padded(weights, old), old)
        merged_by = weights if len(still_old) < len(old) else None
        return Added(new, merged_by), laid_out, still_old

    def can_use_workers(self) -> bool:
        return not self._kind.has_exact_regret or super().can_use_workers()

    def unused_settings(self) -> list[str]:
        unused = list(self._kind.unused)
        if self.empirical.max_columns is None:
            unused += ["loop.regions", "loop.columns"]
        return unused if self._soft else [*unused, "loop.soft"]

    def _require_room(self, iterations: int, what: str) -> float:
        has_soft = self._soft and self._kind.has_exact_regret
        strategies = 1 + iterations * (_WITH_SOFT if has_soft else 1)
        kept = min(strategies, 2 * (self.empirical.max_columns or strategies))
        # Each row of the history has all weights.
        history = 16 * iterations * self.game.n_populations * strategies
        more_bytes = history + self._kind.working_bytes()
        return require_room(self.game.entries(self.empirical.players), what, kept, more_bytes)

    def deferred_policy(self, row: Row) -> Callable[[], AnyPolicy]:
        return partial(self._kind.policy, row["weights"], self.scored.mean_field)

    @property
    def strategies(self) -> list[list[AnyStrategy]]:
        return self.empirical.strategies

    def transferable(self) -> State:
        return self.runner.state_dict() | self._kind.findings

    def state_dict(self) -> State:
        state = self.transferable() | self._kind.state_dict()
        for key, value in self._solver.state_dict().items():
            state[f"solver/{key}"] = array = np.asarray(value)
            if array.dtype.hasobject:
                raise InputError(f"state_dict must give arrays of numbers, but {key!r} has objects")
        for i, strategies in enumerate(self._replies):
            for k, strategy in enumerate(strategies):
                state |= to_arrays(f"soft{i}.{k}" if k else f"reply{i}", strategy)
        state["is_exact"] = np.array(self._is_exact)
        if self._target is not self._mixture:
            state["target"] = self._target
        if not np.array_equal(self._mixture, np.concatenate(self.history[-1]["weights"])):
            state["weights"] = self._mixture  # the history has only each strategy's total
        return state

    def _load(self, state: State, added: Iterable[Added]) -> None:
        self._add_uniform()
        for step in added:
            if step.mixture is None:  # nothing was merged
                self.empirical.keep_columns(self.empirical.simplices.sizes)
                self._add(step.strategies)
            else:
                self._extend(step.strategies, step.mixture, may_merge=True)
        last = self.history[-1]
        self._mixture = state.get("weights", np.concatenate(last["weights"]))
        self._target = state.get("target", self._mixture)
        self._is_exact = bool(state["is_exact"])
        sizes = {self.empirical.simplices.size, len(self._mixture), len(self._target)}
        if list(map(len, self.strategies)) != last["strategies"] or len(sizes) > 1:
            raise InputError("the checkpoint's strategies do not match the history")
        self.empirical.counts.queries = last["utility_queries"]
        self.empirical.counts.rollouts = last.get("rollouts", 0)
        self.runner.load_state_dict(state)
        self._kind.load_state_dict(state)
        self._solver.load_state_dict(entries_under("solver/", state))
        self._replies = [
            [reply, *all_from_arrays(f"soft{i}.", state)]
            for i, reply in enumerate(all_from_arrays("reply", state))
        ]


def _padded(weights: Floats, old: Mask) -> Floats:
    """With zero for the new entries."""
    padded = np.zeros(len(old))
    padded[old] = weights
    return padded
