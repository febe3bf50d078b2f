"""What travels to a worker and back: a call, and its outcome."""

import io
import pickle
import traceback
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import numpy as np

from mfg_envs.inputs.checks import InputError
from mfg_envs.step_counts import count_steps, counting_steps


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, thing: object) -> object:
        """Keep the order of an array's axes in memory, which decides how its sums round."""
        if type(thing) is np.ndarray and thing.ndim > 1 and not thing.flags.c_contiguous:
            order = np.argsort(np.negative(thing.strides), kind="stable")
            return np.transpose, (np.ascontiguousarray(thing.transpose(order)), np.argsort(order))
        return super().reducer_override(thing)


def dumps(thing: object) -> bytes:
    """Pickle `thing`. Lambdas, and classes of a notebook or a script, go by value."""
    buffer = io.BytesIO()
    try:
        _Pickler(buffer, pickle.HIGHEST_PROTOCOL).dump(thing)
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"with workers, the game and the oracle must go to other processes, but: {error}"
        ) from None
    return buffer.getvalue()


@dataclass
class Outcome:
    """What a call returned or raised, its warnings, and the simulator steps that it took."""

    value: Any = None
    error: Exception | None = None
    warned: list[Warning | str] = field(default_factory=list)
    steps: int = 0

    def replay(self) -> Any:
        """Do in this process what the call did in the worker: count, warn, and return or raise."""
        count_steps(self.steps)
        for warning in self.warned:
            warnings.warn(warning, stacklevel=2)
        if self.error is not None:
            raise self.error
        return self.value


def answer(message: bytes) -> bytes:
    """Make the pickled call, and return its pickled `Outcome`. This runs in a worker."""
    outcome = Outcome()
    with warnings.catch_warnings(record=True) as caught, counting_steps() as count:
        try:
            call: Callable[[], object] = pickle.loads(message)
            outcome.value = call()
        except Exception as error:
            outcome.error = _portable(error)
    outcome.warned = [warning.message for warning in caught]
    outcome.steps = count.steps
    try:
        return dumps(outcome)
    except InputError as error:
        return dumps(Outcome(error=error))


def _portable(error: Exception) -> Exception:
    """Return `error`, or a stand-in if it cannot be pickled, with its traceback as a note."""
    text = "".join(traceback.format_exception(error))
    try:
        copy = pickle.loads(dumps(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    if not isinstance(error, InputError):
        copy.add_note(f"It was raised in a worker:\n{text}")
    return copy
