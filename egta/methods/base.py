"""What the outer loops share. A loop knows nothing of files or terminals: it emits records."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from egta.empirical.strategy import Strategy
from egta.evaluation import Appraisal
from mfg_envs import Game, MeanField
from mfg_envs.inputs.checks import Floats
from mfg_envs.inputs.limits import require_memory, working_bytes
from mfg_envs.tabular.rules import Rules

Row = dict[str, Any]
State = dict[str, np.ndarray]

MAX_ITERATIONS = 10_000_000


def is_finished(history: list[Row], iterations: int, tolerance: float | None) -> bool:
    """Whether a run has reached its iteration count or its regret tolerance."""
    if len(history) > iterations:
        return True
    return bool(history) and tolerance is not None and history[-1]["regret"] <= tolerance


@dataclass
class Record:
    """One iteration.

    Attributes:
        row: its history row.
        phases: seconds spent in each phase.
        added: the strategy that joined each population's set, if one did.
        curves: each population's training curves, on its running count of env steps.
    """

    row: Row = field(default_factory=dict)
    phases: dict[str, float] = field(default_factory=dict)
    added: dict[int, Strategy] = field(default_factory=dict)
    curves: dict[int, list[tuple[int, dict[str, float]]]] = field(default_factory=dict)

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        """Add the time spent in the block to `phase`."""
        start = time.perf_counter()
        yield
        self.phases[phase] = self.phases.get(phase, 0.0) + time.perf_counter() - start


class Method(ABC):
    """A small state, and one step that improves it.

    The constructor's arguments are the settings that the method uses.

    Attributes:
        history: a row for each iteration done.
        appraisal: the exact score of the last one.
        reference: if set, states (N, T+1, X) whose distance from the mean field is recorded.
    """

    appraisal: Appraisal
    default_oracle = "exact"  # in a config

    def __init__(self, game: Game) -> None:
        self.rules = Rules(game)
        self.history: list[Row] = []
        self.reference: Floats | None = None

    @abstractmethod
    def _begin(self, record: Record) -> None:
        """Iteration 0: the uniform policy."""

    @abstractmethod
    def _advance(self, record: Record) -> None:
        """Any later iteration."""

    @abstractmethod
    def _appraise(self, row: Row) -> Appraisal:
        """Score the state, and add the method's own figures to `row`."""

    @abstractmethod
    def policy(self) -> Floats:
        """(N, T, X, A)."""

    @abstractmethod
    def state_dict(self) -> State:
        """What resuming needs, beside the history and each record's `added`."""

    @abstractmethod
    def _load(self, state: State, added: list[dict[int, Strategy]]) -> None:
        """The inverse of `state_dict`."""

    @property
    def mean_field(self) -> MeanField:
        """That of the last iteration."""
        return self.appraisal.score.mean_field

    @property
    def strategies(self) -> list[list[Strategy]]:
        """Each population's strategy set, if the method keeps one."""
        return [[] for _ in range(self.rules.n_populations)]

    def restore(self, history: list[Row], state: State, added: list[dict[int, Strategy]]) -> None:
        """Carry on from a checkpoint, as if the run had never stopped."""
        self.history = history
        self._load(state, added)
        self.appraisal = self._appraise({})

    def _kept_bytes(self, iterations: int) -> float:
        """An estimate of the memory that this many iterations leave behind."""
        return 1000 * iterations

    def require_room(self, iterations: int, tolerance: float | None) -> float:
        """Refuse a run that cannot fit in memory, and else return its estimate in bytes."""
        # Beside a tolerance, a huge iteration count only means "until it is reached".
        expected = iterations if tolerance is None else min(iterations, 300)
        needed = working_bytes(*self.rules.policy_shape) + self._kept_bytes(expected)
        require_memory(needed, f"a run of {expected:,} iterations on this game")
        return needed

    def step(self) -> Record:
        """Do one iteration."""
        start = time.perf_counter()
        row: Row = {
            "iteration": len(self.history),
            "regret": None,
            "utility_queries": 0,
            "env_steps": 0,
        }
        record = Record(row)
        if self.history:
            self._advance(record)
        else:
            self._begin(record)
        with record.timing("evaluation"):
            self.appraisal = self._appraise(row)
        score = self.appraisal.score
        row.update(
            regret=score.regret, regrets=score.regrets.tolist(), values=score.values.tolist()
        )
        if self.reference is not None:
            gaps = np.abs(score.mean_field.states - self.reference).sum(axis=-1) / 2
            row["reference_distance"] = float(gaps.mean())
        before = self.history[-1]["seconds"] if self.history else 0.0
        row["seconds"] = before + time.perf_counter() - start
        self.history.append(row)
        return record
