"""What the outer loops share. A loop knows nothing of files or terminals: it emits records."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from threadpoolctl import ThreadpoolController

from egta.empirical.strategy import Strategy
from egta.history import Row, is_finished, meets
from egta.profiles.base import Profile
from egta.profiles.catalog import PROFILES
from mfg_envs.inputs.checks import Floats
from mfg_envs.inputs.limits import require_room

State = dict[str, np.ndarray]


@dataclass
class Added:
    """What an iteration adds to the empirical game.

    Attributes:
        strategies: those that joined each population's set.
        mixture: the weights by which older ones were pooled then, if any were.
    """

    strategies: dict[int, list[Strategy]] = field(default_factory=dict)
    mixture: Floats | None = None


MAX_ITERATIONS = 10_000_000
USUAL_ITERATIONS = 20


def one_blas_thread(libraries: ThreadpoolController | None = None) -> AbstractContextManager[Any]:
    """Threads slow our small products down, and would make rounding depend on the core count.

    Finding the loaded `libraries` is slow, so a loop does that once.
    """
    return (libraries or ThreadpoolController()).limit(limits=1, user_api="blas")


@dataclass
class Record:
    """One iteration.

    Attributes:
        row: its history row.
        phases: seconds spent in each phase.
        added: what joined the empirical game.
        curves: each population's training curves, on its running count of env steps.
        hyperparameters: those of each population's best response, if the oracle reports them.
    """

    row: Row = field(default_factory=Row)
    phases: dict[str, float] = field(default_factory=dict)
    added: Added = field(default_factory=Added)
    curves: dict[int, list[tuple[int, dict[str, float]]]] = field(default_factory=dict)
    hyperparameters: dict[int, dict[str, Any]] = field(default_factory=dict)

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        """Add the time spent in the block to `phase`."""
        start = time.perf_counter()
        yield
        self.phases[phase] = self.phases.get(phase, 0.0) + time.perf_counter() - start


class Scored(Protocol):
    """An iteration's mean field and regret."""

    @property
    def mean_field(self) -> Any:
        """The one that was evaluated."""

    def figures(self) -> Row:
        """Its part of a history row: `regret`, `regrets`, `values`, and any interval."""


class Method(ABC):
    """A small state, and one step that improves it.

    The constructor's arguments are the settings that the method uses.

    Attributes:
        history: a row for each iteration done.
        evaluation: the mean field and the regret of the last one.
        runner: its `OracleRunner`, if it has an oracle.
        reference: if set, states (N, T+1, X) whose distance from the mean field is recorded.
    """

    evaluation: Scored
    runner: Any = None

    def __init__(self, rules: Any) -> None:
        self.rules = rules
        self.history: list[Row] = []
        self.reference: Floats | None = None

    @abstractmethod
    def _begin(self, record: Record) -> None:
        """Iteration 0: the uniform policy."""

    @abstractmethod
    def _advance(self, record: Record) -> None:
        """Any later iteration."""

    @abstractmethod
    def _evaluate(self, row: Row) -> Scored:
        """Evaluate the current solution, and add the method's own figures to `row`."""

    @abstractmethod
    def deferred_policy(self) -> Callable[[], Any]:
        """A function that gives the last iteration's policy, however far the loop has gone on.

        The policy is a table (N, T, X, A), or in a particle game each population's mixture.
        """

    @abstractmethod
    def state_dict(self) -> State:
        """What resuming needs, beside the history and each record's `added`."""

    @abstractmethod
    def _load(self, state: State, added: Iterable[Added]) -> None:
        """The inverse of `state_dict`."""

    @property
    def mean_field(self) -> Any:
        """That of the last iteration."""
        return self.evaluation.mean_field

    @property
    def strategies(self) -> list[list[Strategy]]:
        """Each population's strategy set, if the method keeps one."""
        return [[] for _ in range(self.rules.n_populations)]

    def transferable(self) -> State:
        """The part of `state_dict` that another run may start from."""
        return {}

    def unused_settings(self) -> list[str]:
        """The options, as dotted keys, that have no effect on this run."""
        return []

    def restore(self, history: list[Row], state: State, added: Iterable[Added]) -> None:
        """Carry on from a checkpoint, as if the run had never stopped."""
        self.history = history
        self._load(state, added)
        self.evaluation = self._evaluate({"iteration": len(history) - 1})

    def deferred_profile(self) -> Callable[[], Profile]:
        """A function that gives the last iteration's solution, however far the loop has gone on."""
        rules = self.rules
        policy = self.deferred_policy()
        mean_field = self.mean_field
        return lambda: PROFILES[rules.kind].of(rules, policy(), mean_field)

    def profile(self) -> Profile:
        """The solution of the last iteration."""
        return self.deferred_profile()()

    def _require_room(self, iterations: int, what: str) -> float:
        return require_room(self.rules.entries(), what, more_bytes=1000 * iterations)

    def require_room(self, iterations: int, tolerance: float | None) -> float:
        """Refuse a run that cannot fit in memory, and else return a coarse estimate in bytes."""
        # Beside a tolerance, a huge iteration count only means "until it is reached".
        expected = iterations if tolerance is None else min(iterations, 300)
        return self._require_room(expected, f"a run of {expected:,} iterations on this game")

    def _search_thoroughly(self, record: Record) -> bool:
        """If regret is an estimate, make the next evaluation look harder, and return True."""
        return False

    def run(self, iterations: int, tolerance: float | None) -> Iterator[Record]:
        """Yield the record of each iteration that is still to do."""
        while not is_finished(self.history, iterations, tolerance):
            yield self._step(iterations, tolerance)

    def _step(self, iterations: int, tolerance: float | None) -> Record:
        """Do one iteration of a run with these limits."""
        start = time.perf_counter()
        row: Row = {
            "iteration": len(self.history),
            "regret": 0.0,
            "utility_queries": 0,
            "env_steps": 0,
        }
        record = Record(row)
        if self.history:
            self._advance(record)
        else:
            self._begin(record)
        with record.timing("evaluation"):
            is_last = row["iteration"] >= iterations
            if is_last:
                self._search_thoroughly(record)
            self.evaluation = self._evaluate(row)
            if (
                not is_last
                and meets(self.evaluation.figures(), tolerance)
                and self._search_thoroughly(record)
            ):
                self.evaluation = self._evaluate(row)
        row.update(self.evaluation.figures())
        if self.reference is not None:
            gaps = np.abs(self.mean_field.states - self.reference).sum(axis=-1) / 2
            row["reference_distance"] = float(gaps.mean())
        before = self.history[-1]["seconds"] if self.history else 0.0
        row["seconds"] = before + time.perf_counter() - start
        self.history.append(row)
        return record
