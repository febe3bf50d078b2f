"""What the outer loops share."""

import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, cached_property
from typing import Generic, Protocol

import numpy as np

from egta.empirical.strategy import AnyStrategy
from egta.history import RECENT_ITERATIONS, Limits, Row
from egta.methods.oracle_runner import OracleRunner
from egta.methods.record import Added, Record, Start, State
from egta.profiles.base import AnyPolicy, Checked, Profile
from egta.profiles.catalog import PROFILES
from mfg_envs.games.kinds import check_rules
from mfg_envs.inputs.checks import Floats
from mfg_envs.inputs.limits import require_room
from mfg_envs.step_counts import counting_steps
from oracles.protocol import AnyMeanField


class Scored(Protocol):
    """An iteration's mean field and regret."""

    @property
    def mean_field(self) -> AnyMeanField:
        """The mean field that was scored."""

    def figures(self) -> Row:
        """Its part of a history row: `regret`, `regrets`, `values`, and any interval."""


class _LazyOutcomes:
    """An iteration's mean outcomes. Once they are computed, its large profile is released."""

    def __init__(self, profile: Callable[[], Profile]) -> None:
        self._profile = profile

    @cached_property
    def _outcomes(self) -> dict[str, Floats]:
        outcomes = self._profile().mean_outcomes()
        del self._profile
        return outcomes

    def __call__(self) -> dict[str, Floats]:
        return self._outcomes


class Method(ABC, Generic[Checked]):
    """A small state, and one step that improves it.

    The constructor's arguments are the settings that the method uses.

    Attributes:
        history: a row for each iteration done.
        evaluation: the mean field and the regret of the last one.
        profile: a function that gives its solution, and that stays valid as the loop goes on.
        runner: its `OracleRunner`, if it has an oracle.
        start: the solution to begin with, for a method that can.
        tolls: those of a social optimum.
        reference: if set, states (N, T+1, X) whose distance from the mean field is recorded.
    """

    evaluation: Scored
    profile: Callable[[], Profile]
    runner: OracleRunner | None = None
    start: Start | None = None
    tolls: Floats | None = None
    _players = 0  # of a sampled utility
    _checked_steps = 0

    def __init__(self, rules: Checked) -> None:
        self.rules = rules
        self.history: list[Row] = []
        self.reference: Floats | None = None
        self._recent_outcomes: deque[Callable[[], dict[str, Floats]]]
        self._recent_outcomes = deque(maxlen=RECENT_ITERATIONS - 1)

    @abstractmethod
    def _begin(self, record: Record) -> None:
        """Iteration 0: the uniform policy."""

    @abstractmethod
    def _advance(self, record: Record) -> None:
        """Any later iteration."""

    @abstractmethod
    def _score(self, record: Record, limits: Limits | None) -> Scored:
        """Score the current solution, and add the method's own figures to the record's row.

        `limits` are those of the run, or None if the iteration is being restored.
        """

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
        self._checked_steps = count.steps

    def unused_settings(self) -> list[str]:
        """The options, as dotted keys, that have no effect on this run."""
        return []

    def restore(
        self,
        history: list[Row],
        state: State,
        added: Iterable[Added],
        earlier_outcomes: Iterable[dict[str, Floats]] = (),
    ) -> None:
        """Carry on from a checkpoint, as if the run had never stopped."""
        self.history = history
        self._recent_outcomes.extend(outcomes.copy for outcomes in earlier_outcomes)
        self._load(state, added)
        self.evaluation = self._score(Record({"iteration": len(history) - 1}), None)
        self._defer_profile(history[-1])

    def _defer_profile(self, row: Row) -> None:
        """Set `profile`. One that takes simulator steps is made now, so that they count."""
        kind = PROFILES[self.rules.kind]
        rules = self.rules
        policy = self.deferred_policy(row)
        mean_field = self.evaluation.mean_field
        alone = cache(lambda: kind.of(rules, policy(), mean_field))
        earlier = list(self._recent_outcomes)
        tolls = self.tolls

        def profile() -> Profile:
            outcomes = [get() for get in earlier]  # first, so that one profile exists at a time
            return replace(alone(), earlier_outcomes=outcomes, tolls=tolls)

        self.profile = cache(profile)
        self._recent_outcomes.append(_LazyOutcomes(alone))
        if kind.takes_steps:
            alone()

    def _require_room(self, iterations: int, what: str) -> float:
        return require_room(self.rules.entries(0), what, more_bytes=1000 * iterations)

    def require_room(self, limits: Limits) -> float:
        """Refuse a run that cannot fit in memory, and else return a coarse estimate in bytes."""
        # Beside a tolerance, a huge iteration count only means "until it is reached".
        expected = limits.iterations if limits.tolerance is None else min(limits.iterations, 300)
        return self._require_room(expected, f"a run of {expected:,} iterations on this game")

    def step(self, limits: Limits) -> Record:
        """Do the next iteration of a run with these `limits`, and score it."""
        start = time.perf_counter()
        row: Row = {
            "iteration": len(self.history),
            "regret": 0.0,
            "utility_queries": 0,
            "env_steps": 0,
            "simulator_steps": 0,
        }
        record = Record(row)
        with counting_steps() as count:
            if self.history:
                self._advance(record)
            else:
                self._begin(record)
            with record.timing("evaluation"):
                self.evaluation = self._score(record, limits)
                self._defer_profile(row)
        row.update(self.evaluation.figures())
        if self.reference is not None:
            gaps = np.abs(self.evaluation.mean_field.states - self.reference).sum(axis=-1) / 2
            row["reference_distance"] = float(gaps.mean())
        first: Row = {"seconds": 0.0, "env_steps": 0, "simulator_steps": self._checked_steps}
        before = self.history[-1] if self.history else first
        # Older formats counted only the oracle's steps.
        row["simulator_steps"] = before.get("simulator_steps", before["env_steps"]) + count.steps
        row["seconds"] = before["seconds"] + time.perf_counter() - start
        self.history.append(row)
        return record
