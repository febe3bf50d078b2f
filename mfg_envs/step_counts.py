"""Counting every step that a simulator takes, whoever asks for it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass
class StepCount:
    """A number of steps. One player's move is one step."""

    steps: int = 0


_COUNT: ContextVar[StepCount | None] = ContextVar("step_count", default=None)


@contextmanager
def counting_steps() -> Iterator[StepCount]:
    """Count the steps within the block. They do not add to an enclosing count."""
    count = StepCount()
    token = _COUNT.set(count)
    try:
        yield count
    finally:
        _COUNT.reset(token)


def count_steps(steps: int) -> None:
    """Add to the current count, if there is one."""
    if count := _COUNT.get():
        count.steps += steps
