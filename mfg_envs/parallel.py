"""Spreading work over several processes, with the same results and counts as in one.

A `Worker` is another process, here or on a Ray cluster. It gets a call that `dumps` has pickled,
makes it with `answer`, and sends back an outcome, which the driver reads with `replay`.
"""

import atexit
import io
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache, partial
from multiprocessing.connection import Connection
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, Protocol, TypeVar

import cloudpickle
import numpy as np
from loky.backend import get_context, utils  # type: ignore[import-untyped]
from threadpoolctl import LibController, ThreadpoolController

from mfg_envs.validation import InputError

Value = TypeVar("Value")

SOURCE_ROOT = Path(__file__).resolve().parents[1]  # the folder that holds our packages
_WORKER_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "PYTHONFAULTHANDLER": "1",  # so that a crash in an env shows where it was
    "PYTHONUNBUFFERED": "1",  # so that what it prints is not lost when it is ended
}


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


@lru_cache(1)
def _libraries(modules: int) -> list[LibController]:
    """Find the loaded BLAS libraries. That is slow, so it is repeated only after new `modules`."""
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def one_blas_thread() -> Iterator[None]:
    libraries = _libraries(len(sys.modules))
    counts = [(library, count) for library in libraries if (count := library.num_threads) != 1]
    try:
        for library, _ in counts:
            library.set_num_threads(1)
        yield
    finally:
        for library, count in counts:
            library.set_num_threads(count)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    modules: list[str]

    def reducer_override(self, thing: object) -> object:
        """Keep the order of an array's axes in memory, which decides how its sums round."""
        if type(thing) is np.ndarray and thing.ndim > 1 and not thing.flags.c_contiguous:
            order = np.argsort(np.negative(thing.strides), kind="stable")
            return np.transpose, (np.ascontiguousarray(thing.transpose(order)), np.argsort(order))
        if isinstance(thing, type | FunctionType):
            self.modules.append(str(thing.__module__))
        elif isinstance(thing, ModuleType):
            self.modules.append(thing.__name__)
        return super().reducer_override(thing)


def dumps(thing: object, modules: list[str] | None = None) -> bytes:
    """Pickle `thing`, and add the names of the modules that it refers to, to any `modules`.

    Lambdas, and classes of a notebook or a script, go by value.
    """
    buffer = io.BytesIO()
    pickler = _Pickler(buffer, pickle.HIGHEST_PROTOCOL)
    pickler.modules = [] if modules is None else modules
    try:
        pickler.dump(thing)
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"with workers, the game and the oracle must go to other processes, but: {error}"
        ) from None
    return buffer.getvalue()


def answer(message: bytes) -> bytes:
    """Make the pickled call. Return its value, error, warnings and simulator steps, pickled."""
    value = error = None
    with warnings.catch_warnings(record=True) as caught, counting_steps() as count:
        try:
            call = pickle.loads(message)
            value = call()
        except Exception as raised:
            error = _portable(raised)
    try:
        return dumps((value, error, [warning.message for warning in caught], count.steps))
    except InputError as refusal:
        return dumps((None, refusal, [], 0))


def replay(outcome: bytes) -> Any:
    """Do in this process what the call did in the worker: count, warn, and return or raise."""
    value, error, warned, steps = pickle.loads(outcome)
    count_steps(steps)
    for warning in warned:
        warnings.warn(warning, stacklevel=2)
    if error is not None:
        raise error
    return value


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


class Worker(Protocol):
    """Another process, which makes one pickled call at a time."""

    def send(self, message: bytes) -> None:
        """Start a call."""

    def receive(self) -> bytes:
        """Wait for its outcome. Raise `ChildProcessError` if the process has died."""

    def close(self) -> None:
        """End the process."""


class LocalWorker:
    """A process on this machine. loky starts it afresh, and never runs the user's script in it.

    It is no `loky.ProcessPoolExecutor`, whose threads could send a call only once this process
    had let go of the GIL, and so not while it does its own share of the work.
    """

    def __init__(self) -> None:
        # The working directory comes last, so that an oracles.py in it cannot hide ours.
        paths = [Path(path).resolve() for path in sys.path]
        paths.sort(key=lambda path: path == Path.cwd() != SOURCE_ROOT)
        # Python denies a daemonic process children, which it might orphan. Ours end with it.
        multiprocessing.current_process().daemon = False
        self.connection, theirs = multiprocessing.Pipe()
        self._process = get_context("loky").Process(
            target=_serve, args=(theirs, os.getpid(), paths), env=_WORKER_ENVIRONMENT
        )
        with theirs:
            self._process.start()

    def send(self, message: bytes) -> None:
        with suppress(ConnectionError):  # `receive` reports it
            self.connection.send_bytes(message)

    def receive(self) -> bytes:
        try:
            return self.connection.recv_bytes()
        except (EOFError, OSError):
            self._process.join()
        status = self._process.exitcode
        how = f"signal {-status}" if status < 0 else f"status {status}"
        raise ChildProcessError(
            f"a worker died, with {how}. It may have run out of memory, or the env may have crashed"
        )

    def close(self) -> None:
        """End the process and its children, whatever they are doing."""
        if self._process.is_alive():
            utils.kill_process_tree(self._process)
        self.connection.close()


def _serve(connection: Connection, driver: int, import_paths: list[Path]) -> None:
    """Answer the calls of the process with the id `driver`, for as long as it lives."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the driver's to handle
    sys.path[:] = map(str, import_paths)
    multiprocessing.set_start_method(None, force=True)  # an env expects Python's, and not loky's
    # The driver knows of our death when the connection closes, so no child may keep it open.
    os.set_inheritable(connection.fileno(), False)
    os.register_at_fork(after_in_child=connection.close)
    threading.Thread(target=_exit_with, args=(driver,), daemon=True).start()
    with suppress(EOFError, ConnectionError):
        while True:
            connection.send_bytes(answer(connection.recv_bytes()))


def _exit_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.1)
    os._exit(1)  # even in the middle of a call


class Pool:
    """This process, which is worker 0 and does its share, and the `others`.

    Attributes:
        last_calls: what each of the others does before it ends, unless it is cut off.
    """

    def __init__(self, others: Sequence[Worker] = ()) -> None:
        self._others = list(others)
        self.last_calls: set[Callable[[], None]] = set()
        atexit.register(self.close)  # a script may end within `iterate`, and would wait for them

    @property
    def size(self) -> int:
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
        return values | {k: replay(outcome) for k, outcome in outcomes.items()}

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
        atexit.unregister(self.close)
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
