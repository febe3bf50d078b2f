"""What the EGTA loop and the baselines share: the history, and the driver that fills it."""

import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, Generic

import numpy as np

from egta.empirical.strategy import AnyStrategy
from egta.history import RECENT_ITERATIONS, Limits, Row, is_finished
from egta.kinds import kind_for
from egta.methods.oracle_runner import OracleRunner
from egta.profiles.base import AnyPolicy, Checked, Profile
from egta.record import Added, Record, Scored, Start, State
from egta.result import Result
from egta.run_data import Outcomes, RunData, constant
from egta.status import advice_on
from egta.threads import one_blas_thread
from mfg_envs.games.kinds import check_rules
from mfg_envs.inputs.checks import Floats, warn
from mfg_envs.inputs.limits import require_room
from mfg_envs.step_counts import counting_steps
from mfg_envs.workers.pool import Pool
from oracles import OracleError

Scores = Generator[Scored, None, None]


class Method(ABC, Generic[Checked]):
    """An algorithm that improves a solution. Its constructor's arguments are the settings it uses.

    Attributes:
        history: A row for each iteration done.
        record: What the iteration in progress reports.
        scored: The mean field and the regret of the last iteration.
        result: Its `Result`, which stays as it is when the run goes on.
        choices: The method and its components, which label the results.
        runner: Its `OracleRunner`, if it has an oracle.
        start: The solution to begin with, for a method that can.
        tolls: Those of a social optimum.
        reference: If set, states (N, T+1, X) whose distance from the mean field is recorded.
    """

    record: Record
    scored: Scored
    result: Result
    runner: OracleRunner | None = None
    start: Start | None = None
    tolls: Floats | None = None
    reference: Floats | None = None
    _players = 0  # of a sampled utility

    def __init__(self, rules: Checked) -> None:
        self.rules = rules
        self.history: list[Row] = []
        self.choices: dict[str, Any] = {}
        self.simulator_steps = 0
        self._earlier_outcomes: deque[Callable[[], Outcomes]] = deque(maxlen=RECENT_ITERATIONS - 1)

    @abstractmethod
    def _iterate(self) -> Scores:
        """The algorithm: yield the score of the present solution, improve it, and so on."""

    @abstractmethod
    def deferred_policy(self, row: Row) -> Callable[[], AnyPolicy]:
        """Return a function that gives this iteration's policy, however far the loop goes on."""

    @abstractmethod
    def state_dict(self) -> State:
        """What resuming needs, beside the history and each record's `added`."""

    @abstractmethod
    def _load(self, state: State, added: Iterable[Added]) -> None:
        """The inverse of `state_dict`."""

    @property
    def strategies(self) -> list[list[AnyStrategy]]:
        """Each population's strategy set, if the method keeps one."""
        return [[] for _ in range(self.rules.n_populations)]

    def transferable(self) -> State:
        """The part of `state_dict` that another run may start from."""
        return {}

    def can_use_workers(self) -> bool:
        """Whether an iteration has work that several processes could share."""
        return self.runner is not None and self.runner.can_use_workers

    def check(self, thorough: bool) -> None:
        """Check the game. The simulator steps that this takes count in the first row."""
        with counting_steps() as count:
            check_rules(self.rules, thorough, self._players)
        self.simulator_steps = count.steps

    def unused_settings(self) -> list[str]:
        """The options, as dotted keys, that have no effect on this run."""
        return []

    def _require_room(self, iterations: int, what: str) -> float:
        return require_room(self.rules.entries(0), what, more_bytes=1000 * iterations)

    def require_room(self, limits: Limits) -> float:
        """Refuse a run that cannot fit in memory, and else return a coarse estimate in bytes."""
        # Beside a tolerance, a huge iteration count only means "until it is reached".
        expected = limits.iterations if limits.tolerance is None else min(limits.iterations, 300)
        return self._require_room(expected, f"a run of {expected:,} iterations on this game")

    @cached_property
    def _scores(self) -> Scores:
        return self._iterate()

    def restore(self, saved: Result, state: State, added: Iterable[Added]) -> None:
        """Carry on from the `saved` result and its checkpoint, and score that iteration again."""
        self.history = saved.history
        self.simulator_steps = int(state["simulator_steps"])
        self._earlier_outcomes.extend(saved._run_data.earlier_outcomes)
        self._load(state, added)
        self.record = Record({"iteration": len(self.history) - 1})
        self.scored = next(self._scores)
        self.result = Result(self.history, self._run_data(self.history[-1], None))

    def _run_data(self, row: Row, tolerance: float | None) -> RunData:
        rules = self.rules
        kind = kind_for(rules.game)
        policy = self.deferred_policy(row)
        mean_field = self.scored.mean_field
        tolls = self.tolls

        def profile() -> Profile:
            return kind.profile.of(rules, policy(), mean_field, tolls=tolls)

        # A simulator's profile takes steps, so it is made now, while they are counted.
        load_profile = profile if kind.has_exact_regret else constant(profile())
        return replace(
            RunData.in_memory(rules.game, load_profile, **self.choices),
            load_strategies=constant([list(strategies) for strategies in self.strategies]),
            load_memory=constant(self.transferable()),
            earlier_outcomes=list(self._earlier_outcomes),
            tolerance=tolerance,
        )

    def step(self, limits: Limits) -> Record:
        """Do the next iteration of a run with these `limits`."""
        start = time.perf_counter()
        iteration = len(self.history)
        row: Row = {"iteration": iteration, "regret": 0.0, "utility_queries": 0, "env_steps": 0}
        self.record = Record(row, limits)
        with counting_steps() as count, self.record.timing("evaluation"):
            self.scored = next(self._scores)
            if iteration:
                self._earlier_outcomes.append(self.result._run_data.deferred_outcomes())
            run_data = self._run_data(row, limits.tolerance)
        row.update(self.scored.figures())
        if self.reference is not None:
            gaps = np.abs(self.scored.mean_field.states - self.reference).sum(axis=-1) / 2
            row["reference_distance"] = float(gaps.mean())
        self.simulator_steps += count.steps
        row["simulator_steps"] = self.simulator_steps
        earlier_seconds = self.history[-1]["seconds"] if iteration else 0.0
        row["seconds"] = earlier_seconds + time.perf_counter() - start
        self.history.append(row)
        self.result = Result(self.history, run_data)
        return self.record

    def run(
        self, limits: Limits, pool: Pool, on_record: Callable[[Record], None]
    ) -> Iterator[Result]:
        """The driver of `iterate`, `solve` and `train`: yield each iteration's result.

        Args:
            pool: The workers that share out each iteration.
            on_record: Is called before each result is yielded, to show or save its iteration.
        """
        try:
            while not is_finished(self.history, *limits):
                with one_blas_thread(), pool.in_use():
                    on_record(self.step(limits))
                yield self.result
        except OracleError as error:
            error.result = self.result._loaded() if self.history else None
            raise
        finally:
            self._scores.close()  # which refers back to the method, and would keep it in memory
        if advice := advice_on(self.history, limits.tolerance):
            warn(advice)
