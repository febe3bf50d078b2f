"""A pool of workers. This process is worker 0, and does its share."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from mfg_envs.inputs.checks import InputError
from mfg_envs.workers.messages import dumps

Value = TypeVar("Value")


class Worker(Protocol):
    """Another process, which makes one pickled call at a time."""

    def send(self, message: bytes) -> None:
        """Start a call."""

    def receive(self) -> bytes:
        """Wait for its outcome."""

    def close(self) -> None:
        """End the process."""


class Pool:
    """This process, and the `others`.

    Attributes:
        last_calls: what each of the others does before it ends, unless it is cut off.
    """

    def __init__(self, others: Sequence[Worker] = ()) -> None:
        self._others = list(others)
        self.last_calls: set[Callable[[], None]] = set()

    @property
    def size(self) -> int:
        """The number of workers."""
        return 1 + len(self._others)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Make this the `current_pool` within the block."""
        token = _CURRENT.set(self)
        try:
            yield
        finally:
            _CURRENT.reset(token)

    def run(self, calls: Mapping[int, Callable[[], Value]]) -> dict[int, Value]:
        """Make each call on the worker of that number, all at once."""
        messages = {k: dumps(call) for k, call in calls.items() if k}
        values: dict[int, Value] = {}
        try:
            for k, message in messages.items():
                self._others[k - 1].send(message)
            try:
                with ALONE.in_use():
                    values |= {0: calls[0]()} if 0 in calls else {}
            except InputError:  # which a run may survive, so the others must not stay busy
                self._receive(messages)
                raise
            outcomes = self._receive(messages)
        except InputError:
            raise
        except BaseException:
            self._end()
            raise
        return values | {k: pickle.loads(outcome).replay() for k, outcome in outcomes.items()}

    def _receive(self, workers: Iterable[int]) -> dict[int, bytes]:
        return {k: self._others[k - 1].receive() for k in workers}

    def map(
        self, calls: Sequence[Callable[[], Value]], costs: Sequence[float] | None = None
    ) -> list[Value]:
        """Return the value of each call. The costliest goes first, to the least loaded worker."""
        if self.size == 1 or len(calls) == 1:  # a single call may use the workers itself
            return _call_all(calls)
        costs = costs or [1] * len(calls)
        loads = np.zeros(self.size)
        shares: dict[int, list[int]] = {}
        for index in sorted(range(len(calls)), key=costs.__getitem__, reverse=True):
            worker = int(loads.argmin())
            loads[worker] += costs[index]
            shares.setdefault(worker, []).append(index)
        values = self.run({k: partial(_call_all, [calls[i] for i in shares[k]]) for k in shares})
        by_index = {i: value for k in shares for i, value in zip(shares[k], values[k], strict=True)}
        return [by_index[index] for index in range(len(calls))]

    def close(self) -> None:
        """Let the other workers tidy up, and end them."""
        try:
            for call in self.last_calls:
                with suppress(ChildProcessError):  # one that died while it was idle
                    self.run(dict.fromkeys(range(1, self.size), call))
        finally:
            self._end()

    def _end(self) -> None:
        while self._others:
            self._others.pop().close()


def _call_all(calls: Sequence[Callable[[], Value]]) -> list[Value]:
    return [call() for call in calls]


ALONE = Pool()
_CURRENT: ContextVar[Pool] = ContextVar("pool", default=ALONE)


def current_pool() -> Pool:
    """Return the pool of the run that is in progress."""
    return _CURRENT.get()
