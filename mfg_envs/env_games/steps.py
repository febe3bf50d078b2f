"""The steps that a run has taken in an `EnvGame`'s envs.

Without a `before_step`, the dynamics do not depend on the crowd. So a step stays valid, and the
game's `reward` can price it again for any mean field and any time. Steps are kept as a NumPy
structured array, with the fields of `step_type`, one episode after another.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mfg_envs.env_games.game import Population
from mfg_envs.env_games.spaces import Parts
from mfg_envs.validation import Floats, Ints

Steps = np.ndarray
MOST_BYTES = 256 * 10**6  # of a run's steps, which its populations share
RESET = -1  # the time under which a log holds the start of an episode
_BATCH_SHARE = 64  # a batch may fill one part in so many of the room that is left


@dataclass
class Transition:
    """What some copies gave. `features` are those of the next step, and zero if there is none."""

    observations: Parts
    features: Floats
    rewards: Floats
    terminated: np.ndarray
    truncated: np.ndarray
    infos: list[dict[str, Any]]


def step_type(population: Population) -> np.dtype:
    """Return the fields of a step. Default features are left out: the observation has them."""
    spaces = population.spaces
    return np.dtype(
        [
            ("time", np.int32),
            ("observation", spaces.vector_type),
            ("features", float, (0 if population.flattens else population.dim,)),
            ("action", spaces.action_type, spaces.action_shape),
            ("reward", float),
            ("next_observation", spaces.vector_type),
            ("terminated", bool),
            ("truncated", bool),
        ]
    )


def as_steps(population: Population, times: object, actions: object, gave: Transition) -> Steps:
    """Return the steps that `gave` this. They still lack their observations and own features."""
    steps = np.zeros(len(gave.rewards), step_type(population))
    steps["time"] = times
    steps["features"] = gave.features[:, : steps["features"].shape[1]]
    steps["action"] = actions
    steps["reward"] = gave.rewards
    steps["next_observation"] = population.spaces.vectors(gave.observations)
    steps["terminated"] = gave.terminated
    steps["truncated"] = gave.truncated
    return steps


def time_limit(steps: Steps, horizon: int) -> int:
    """Return the steps after which the env has truncated every episode, or else the `horizon`."""
    last = steps[steps["time"] == steps["time"].max(initial=0)]
    is_limit = last["truncated"].any() and (last["truncated"] | last["terminated"]).all()
    return int(last["time"][0]) + 1 if is_limit else horizon


def have_finished(steps: Steps, limit: int) -> np.ndarray:
    """Return which `steps` ended their episode, other than by the `time_limit`."""
    return steps["terminated"] | (steps["truncated"] & (steps["time"] + 1 < limit))


def features_of(population: Population, steps: Steps) -> Floats:
    """Return the features (n, d) that the players had before these steps."""
    if population.flattens:
        return population.spaces.flattened(steps["observation"])
    return steps["features"].copy()


class StepLog:
    """Collects what the copies of one population's env give, up to the size of a whole store."""

    def __init__(self, population: Population) -> None:
        self.population = population
        self._type = step_type(population)
        self._room = MOST_BYTES // self._type.itemsize
        self._events = [np.zeros(0, self._type)]  # whose features are those after the step
        self._copies = [np.zeros(0, dtype=int)]  # which copy each event is of
        self._owners: dict[str, int] = {}

    def add(self, owner: str, rows: Ints, times: object, actions: object, gave: Transition) -> None:
        """Log one call of the copies `rows` of the `EnvCopies` that has the name `owner`."""
        self._room -= len(rows)
        if self._room < 0:
            return
        self._events.append(as_steps(self.population, times, actions, gave))
        self._copies.append(rows + (self._owners.setdefault(owner, len(self._owners)) << 32))

    def steps(self) -> Steps:
        """Return the steps. Their episodes are shuffled, so the first few are a fair sample."""
        copies = np.concatenate(self._copies)
        order = copies.argsort(kind="stable")
        events = np.concatenate(self._events)[order]
        is_reset = events["time"] == RESET
        rows = 1 + np.flatnonzero(~is_reset[1:] & (np.diff(copies[order]) == 0))
        places = np.random.default_rng(0).permutation(is_reset.sum() + 1)
        rows = rows[places[is_reset.cumsum()[rows]].argsort(kind="stable")]
        steps = events[rows]
        steps["observation"] = events["next_observation"][rows - 1]
        steps["features"] = events["features"][rows - 1]
        return steps


LOG: ContextVar[StepLog | None] = ContextVar("step_log", default=None)


@contextmanager
def logging_steps(population: Population) -> Iterator[StepLog]:
    """Log the steps that any copies of the population's env take within the block."""
    log = StepLog(population)
    token = LOG.set(log)
    try:
        yield log
    finally:
        LOG.reset(token)


class StepBatch(NamedTuple):
    """Steps that were stored together, and who took them: "exploration", "oracle" or "empirical".

    The empirical game plays all strategies on the same seeds, so its steps are not independent.
    """

    steps: Steps
    source: str


class StepStore:
    """One population's steps, in batches. What is stored never changes, and is never dropped.

    Attributes:
        capacity, size: The steps that it can hold, and those that it holds.
    """

    def __init__(self, population: Population, populations: int) -> None:
        self.capacity = MOST_BYTES // populations // step_type(population).itemsize
        self.size = 0
        self.batches: list[StepBatch] = []

    @property
    def batch_limit(self) -> int:
        """The most steps of the next batch. It shrinks as the store fills, so room is left."""
        return (self.capacity - self.size) // _BATCH_SHARE

    def add(self, steps: Steps, source: str) -> None:
        """Keep the first `batch_limit` of these steps."""
        if len(kept := steps[: self.batch_limit].copy()):
            self.append(StepBatch(kept, source))

    def append(self, batch: StepBatch) -> None:
        self.batches.append(batch)
        self.size += len(batch.steps)
