"""What an iteration reports. A method knows nothing of files or terminals: it emits records."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from egta.empirical.strategy import AnyStrategy, expand
from egta.history import Limits, Row
from egta.profiles.base import Mixtures
from mfg_envs.inputs.checks import Floats
from oracles.protocol import Curves

State = dict[str, np.ndarray]


class Scored(Protocol):
    """An iteration's mean field and regret."""

    mean_field: Any
    value_margin: float  # the most by which another sample may change the sum of the values

    def figures(self) -> Row:
        """Its part of a history row: `regret`, `regrets`, `values`, and any interval."""


@dataclass(frozen=True)
class Start:
    """An earlier solution: each population's mixture, and the `state_dict` of its run."""

    mixtures: Mixtures
    memory: State

    def policy(self, n_actions: int) -> Floats:
        """In a tabular game, the solution's policy (N, T, X, A), which is the first strategy."""
        return np.array([expand(strategies[0], n_actions) for strategies, _ in self.mixtures])


@dataclass
class Added:
    """What an iteration adds to the empirical game.

    Attributes:
        strategies: those that joined each population's set.
        mixture: the weights by which older ones were pooled then, if any were.
    """

    strategies: dict[int, list[AnyStrategy]] = field(default_factory=dict)
    mixture: Floats | None = None


@dataclass
class Record:
    """One iteration.

    Attributes:
        row: its history row.
        limits: those of the run, or None if a stored iteration is being scored again.
        phases: seconds spent in each phase.
        added: what joined the empirical game.
        reply_steps: the env steps of its best responses.
        curves: each population's training curves, on its running count of env steps.
        hyperparameters: those of each population's best response, if the oracle reports them.
    """

    row: Row = field(default_factory=Row)
    limits: Limits | None = None
    phases: dict[str, float] = field(default_factory=dict)
    added: Added = field(default_factory=Added)
    reply_steps: int = 0
    curves: dict[int, Curves] = field(default_factory=dict)
    hyperparameters: dict[int, Mapping[str, object]] = field(default_factory=dict)

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        """Add the time spent in the block to `phase`, less that of any phases within it."""
        start = self._untimed_clock()
        yield
        self.phases[phase] = self.phases.get(phase, 0.0) + self._untimed_clock() - start

    def _untimed_clock(self) -> float:
        return time.perf_counter() - sum(self.phases.values())
