"""What the EGTA loop and the baselines share: the driver of a run."""

import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, Generic

import numpy as np

from egta import history
from egta.empirical.base import AnyStrategy
from egta.history import Added, Limits, Record, Row, Scored, State
from egta.kinds import kind_for
from egta.kinds.base import AnyPolicy, Checked, Profile, Start
from egta.result import Outcomes, Result, RunData, constant
from egta.runner import OracleRunner
from mfg_envs.kinds import run_checks
from mfg_envs.parallel import Pool, counting_steps, one_blas_thread
from mfg_envs.validation import Floats, require_room
from oracles import OracleError

Scores = Generator[Scored, None, None]
Callback = Callable[[Result], object]
Listener = Callable[[Record], object]


class Method(ABC, Generic[Checked]):
    """An algorithm that improves a solution. Its constructor's arguments are the settings it uses.

    Attributes:
        history: A row for each iteration done.
        record: What the iteration in progress reports.
        scored: The mean field and the regret of the last iteration.
        result: Its `Result`, which stays as it is when the run goes on.
        best: The `Result` of least exact regret if it `keeps_best`, and otherwise the last.
        runner: Its `OracleRunner`, if it has an oracle.
        start: The solution to begin with, for a method that can.
        reference: If set, states (N, T+1, X) whose distance from the mean field is recorded.
    """

    record: Record
    scored: Scored
    result: Result
    best: Result
    keeps_best = False
    runner: OracleRunner | None = None
    start: Start | None = None
    reference: Floats | None = None
    _players = 0  # of a sampled utility

    def __init__(self, game: Checked) -> None:
        self.game = game
        self.kind = kind_for(game.definition)
        self.history: list[Row] = []
        self._choices: dict[str, Any] = {}
        self.simulator_steps = 0
        kept = history.RECENT_ITERATIONS - 1
        self._earlier_outcomes: deque[Callable[[], Outcomes]] = deque(maxlen=kept)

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

    def _judged(self) -> Scored | None:
        """Score the present solution as a run's last row is, unless that would change nothing."""
        return None

    def _profile_fields(self) -> dict[str, Any]:
        """What the solution's `Profile` holds beside the policy and the mean field."""
        return {}

    @property
    def strategies(self) -> list[list[AnyStrategy]]:
        """Each population's strategy set, if the method keeps one."""
        return [[] for _ in range(self.game.n_populations)]

    def transferable(self) -> State:
        """The part of `state_dict` that another run may start from."""
        return {}

    def can_use_workers(self) -> bool:
        """Whether an iteration has work that several processes could share."""
        return self.runner is not None and self.runner.can_use_workers

    def label_with(self, **settings: Any) -> None:
        """Let the method and the components among `settings` label the results."""
        keys = ("method", "oracle", "solver", "loop")
        self._choices = {key: settings[key] for key in keys if key in settings}
        if self.runner and not self._choices.get("oracle"):  # the default one
            self._choices["oracle"] = self.runner.oracle

    def check(self, thorough: bool) -> None:
        """Check the game. The simulator steps that this takes count in the first row."""
        with counting_steps() as count:
            run_checks(self.game, thorough, self._players)
        self.simulator_steps = count.steps

    def unused_settings(self) -> list[str]:
        """The options, as dotted keys, that have no effect on this run."""
        return []

    def _require_room(self, iterations: int, what: str) -> float:
        return require_room(self.game.entries(0), what, more_bytes=1000 * iterations)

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
        stored = int(state["simulator_steps"])
        self.simulator_steps = self.history[-1].get("simulator_steps", stored)  # with a late judge
        self._earlier_outcomes.extend(saved._run_data.earlier_outcomes)
        self._load(state, added)
        self.record = Record({"iteration": len(self.history) - 1})
        self.scored = next(self._scores)
        self.result = self.best = Result(self.history, self._run_data(self.history[-1], None))

    def _run_data(self, row: Row, tolerance: float | None) -> RunData:
        game = self.game
        kind = self.kind
        policy = self.deferred_policy(row)
        mean_field = self.scored.mean_field
        fields = self._profile_fields()

        def profile() -> Profile:
            return kind.profile.of(game, policy(), mean_field, **fields)

        # A simulator's profile takes steps, so it is made now, while they are counted.
        load_profile = profile if kind.has_exact_regret else constant(profile())
        return replace(
            RunData.in_memory(game.definition, load_profile, **self._choices),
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
        row.update(self.scored.row)
        if self.reference is not None:
            gaps = np.abs(self.scored.mean_field.states - self.reference).sum(axis=-1) / 2
            row["reference_distance"] = float(gaps.mean())
        self.simulator_steps += count.steps
        row["simulator_steps"] = self.simulator_steps
        earlier_seconds = self.history[-1]["seconds"] if iteration else 0.0
        row["seconds"] = earlier_seconds + time.perf_counter() - start
        self.history.append(row)
        self.result = Result(self.history, run_data)
        if not (self.keeps_best and iteration and history.is_worse(row, self.best._row)):
            self.best = self.result
        return self.record

    def _judge_last_row(self) -> bool:
        """Replace the last row, now that the run ends there. Return whether there was need to."""
        start = time.perf_counter()
        row = self.history[-1].copy()
        self.record = replace(self.record, row=row, phases={}, curves={})
        with counting_steps() as count:
            scored = self._judged()
        if scored is None:
            return False
        row["regret_before_judge"] = row["regret"]
        row.update(scored.row)
        self.simulator_steps += count.steps
        row["simulator_steps"] = self.simulator_steps
        row["seconds"] += time.perf_counter() - start
        self.history = [*self.history[:-1], row]  # a new list, since earlier results share the old
        self.result = self.best = Result(self.history, self.result._run_data)
        return True

    def final_result(self) -> Result:
        """Return the solution that the run gives if it ends now, with the whole history."""
        return Result(self.history, self.best._run_data, self.best.iteration)

    def run(
        self, limits: Limits, pool: Pool, watch: Listener | None, callback: Callback | None
    ) -> Iterator[Result]:
        """The driver of `iterate`, `solve` and `train`: yield each iteration's result.

        Args:
            pool: The workers that share out each iteration.
            watch: Is called before each result is yielded, to show or save its iteration. It
                is called again if a row is judged after `callback` has stopped the run.
        """
        watch = watch or (lambda record: None)
        try:
            while not history.is_finished(self.history, *limits):
                with one_blas_thread(), pool.in_use():
                    watch(self.step(limits))
                answer = None if callback is None else callback(self.result)
                if isinstance(answer, bool | np.bool_) and not answer:  # False stops, None does not
                    with one_blas_thread(), pool.in_use():
                        if self._judge_last_row():
                            watch(self.record)
                    return
                yield self.result
        except OracleError as error:
            error.result = self.final_result()._loaded() if self.history else None
            raise
        finally:
            self._scores.close()  # which refers back to the method, and would keep it in memory
