"""Iterative EGTA: the paper's Algorithms 1 and 4, which differ only in the meta-solver."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from egta import seeds
from egta.empirical.base import Mask
from egta.empirical.particles import ParticleEmpiricalGame
from egta.empirical.regional import RegionalGame
from egta.empirical.simulators import Simulator, make_simulator
from egta.empirical.strategy import Strategy
from egta.empirical.tabular import TabularEmpiricalGame
from egta.methods import components
from egta.methods.backend import GameBackend
from egta.methods.base import Added, Method, Record, Row, Scored, State
from egta.methods.loops import Loop, PaperLoop, make_loop
from egta.methods.oracle_runner import OracleRunner
from egta.methods.particle_backend import ParticleBackend
from egta.methods.tabular_backend import TabularBackend
from egta.solvers.base import Problem, Solution, Solver
from egta.solvers.catalog import make_solver
from mfg_envs import ParticleGame
from mfg_envs.games.kinds import AnyGame, rules_of
from mfg_envs.inputs.checks import Floats, InputError, brief, warn
from oracles import Oracle


def kind_defaults(is_particle_game: bool) -> dict[str, str]:
    """The oracle and the simulator that a game of this kind gets unless others are named."""
    if is_particle_game:
        return {"oracle": "ppo", "simulator": "sampled"}
    return {"oracle": "exact", "simulator": "exact"}


def _made(given: Any, default: str, make: Callable[[str], Any], kind: type, what: str) -> Any:
    made = make(given or default) if given is None or isinstance(given, str) else given
    if not isinstance(made, kind):
        raise InputError(f"{what} must be a name or come from make_{what}, not {brief(given)}")
    return made


def _warn_of_unused(loop: Loop, used: dict[str, bool]) -> None:
    usual, off = vars(Loop()), vars(PaperLoop())
    for name, value in vars(loop).items():
        if not used[name] and value not in (usual[name], off[name]):
            warn(f"loop.{name} has no effect with this solver, simulator and game")


class EGTA(Method):
    """Add each population's best response to its strategy set, then solve the empirical game."""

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
        defaults = kind_defaults(isinstance(game, ParticleGame))
        self._solver: Solver = _made(solver, "surrogate-rd", make_solver, Solver, "solver")
        self._loop: Loop = _made(loop, "auto", make_loop, Loop, "loop")
        source = _made(simulator, defaults["simulator"], make_simulator, Simulator, "simulator")
        runner = OracleRunner(self.rules, defaults["oracle"] if oracle is None else oracle, seed)
        self._backend = self._make_backend(source, runner)
        self.empirical = self._backend.empirical
        if self._solver.needs_exact_payoffs and not self.empirical.is_exact:
            raise InputError(
                "newton needs exact payoffs, and these are sampled: use the solver surrogate-rd"
            )
        components.reset(self._solver)
        self._is_accurate = self._loop.accurate and not self._backend.scores_by_reply
        self._weights = self._target = np.ones(0)  # the solution, and what the oracle replies to

    def _make_backend(self, simulator: Simulator, runner: OracleRunner) -> GameBackend:
        loop, solver = self._loop, self._solver
        pools = solver.takes_regions and not loop.is_papers
        seed = seeds.derive(runner.seed, 0, seeds.SIMULATOR)
        empirical = simulator.empirical_game(
            self.rules, seed, (loop.regions, loop.columns) if pools else None
        )
        pools = isinstance(empirical, RegionalGame)
        _warn_of_unused(loop, {"soft": True, "accurate": True, "regions": pools, "columns": pools})
        soft = loop.soft and solver.takes_soft_strategies
        if isinstance(empirical, TabularEmpiricalGame):
            return TabularBackend(empirical, runner, soft)
        assert isinstance(empirical, ParticleEmpiricalGame)
        return ParticleBackend(empirical, runner, soft)

    def _peak_bytes(self, iterations: int) -> float:
        weights = self.rules.n_populations * self._backend.strategies_after(iterations)
        return self._backend.peak_bytes(iterations) + 16 * iterations * weights  # in every row

    def _add(self, strategies: dict[int, list[Strategy]]) -> dict[int, list[Strategy]]:
        """Those that were new."""
        new = {i: [s for s in own if self.empirical.add(i, s)] for i, own in strategies.items()}
        return {i: own for i, own in new.items() if own}

    def _add_uniform(self) -> None:
        self._add({i: [uniform] for i, uniform in enumerate(self._backend.uniform())})
        self._weights = self._target = self.empirical.simplices.uniform()

    def _grow(
        self, strategies: dict[int, list[Strategy]], weights: Floats
    ) -> tuple[Added, Floats, Mask]:
        """Add `strategies`. Also returns `weights` laid out anew, and which entries are old."""
        old_sizes = self.empirical.simplices.sizes
        new = self._add(strategies)
        old = self.empirical.simplices.among(old_sizes)
        laid_out, still_old = self.empirical.pool(_padded(weights, old), old)
        return Added(new, weights if len(still_old) < len(old) else None), laid_out, still_old

    def _begin(self, record: Record) -> None:
        self._add_uniform()
        self._backend.settle(self._weights, record)

    def _advance(self, record: Record) -> None:
        empirical, seed, iteration = (
            self.empirical,
            self._backend.runner.seed,
            record.row["iteration"],
        )
        empirical.begin_iteration(seeds.derive(seed, iteration, seeds.SIMULATOR))
        replies = self._backend.replies(self._target, record)
        with record.timing("solver"):
            start = self._weights if self._solver.smoothing else self._target
            record.added, previous, old = self._grow(dict(enumerate(replies)), start)
            solver_seed = seeds.derive(seed, iteration, seeds.SOLVER)
            problem = Problem(empirical, previous, old, solver_seed, self._loop.is_papers)
            solution = self._solver.solve(problem)
        solution = solution if isinstance(solution, Solution) else Solution(solution)
        found = problem.checked(solution.weights, "the solver's weights")
        target = found if solution.regularized is None else solution.regularized
        self._weights = found if self._is_accurate else target
        # If the replies to a smoothed target were of no use, aim at the solution itself next.
        if (kept := self._solver.smoothing) and found[~old].any():
            target = kept * _padded(self._target, old) + (1 - kept) * found
        self._target = target
        record.row.update(solution.figures)
        self._backend.settle(self._weights, record)

    def _evaluate(self, row: Row) -> Scored:
        simplices, weights = self.empirical.simplices, self._weights
        row.update(
            self.empirical.totals(),
            empirical_regret=simplices.regret(weights, self.empirical.payoffs(weights)[1]),
            strategies=list(map(len, self.strategies)),
            weights=[own.tolist() for own in self.empirical.shares(weights)],
        )
        return self._backend.evaluate(weights, row["iteration"])

    def policy(self) -> Any:
        return self._backend.policy(self.history[-1]["weights"], self.evaluation)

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
            anything = self.empirical.simplices.uniform()
            self._grow(step.strategies, anything if step.mixture is None else step.mixture)
        last = self.history[-1]
        self._weights = state.get("weights", np.concatenate(last["weights"]))
        self._target = state.get("target", self._weights)
        counts, size = list(map(len, self.strategies)), self.empirical.simplices.size
        if counts != last["strategies"] or not size == len(self._weights) == len(self._target):
            raise InputError("the checkpoint's strategies do not match the history")
        self.empirical.counts.queries = last["utility_queries"]
        self.empirical.counts.rollouts = last.get("rollouts", 0)
        self._backend.load_state_dict(state)
        components.load(self._solver, "solver", state)


def _padded(weights: Floats, old: Mask) -> Floats:
    """With zero for the new entries."""
    padded = np.zeros(len(old))
    padded[old] = weights
    return padded
