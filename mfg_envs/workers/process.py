"""A worker in a local process: `python -m mfg_envs.workers.process`.

It is started afresh and not forked, and it never imports the user's script. Calls arrive on its
standard input, and outcomes leave on its standard output.
"""

import faulthandler
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import IO, cast

from mfg_envs.workers.messages import answer

SOURCE_ROOT = Path(__file__).resolve().parents[2]  # the folder that holds our packages
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def child_environment() -> dict[str, str]:
    """Return the environment of a process with one thread, which imports what this one does.

    The working directory comes last in the import path, so that an oracles.py cannot hide ours.
    """
    here = Path.cwd()
    paths = sorted(sys.path, key=lambda path: Path(path).resolve() == here != SOURCE_ROOT)
    absolute = [str(Path(path).resolve()) for path in paths]
    return {**os.environ, **_ONE_THREAD, "PYTHONPATH": os.pathsep.join(absolute)}


class ProcessWorker:
    """The driver's end of the process."""

    def __init__(self) -> None:
        command = [sys.executable, "-P", "-m", __name__]
        pipe = subprocess.PIPE
        self._process = subprocess.Popen(command, stdin=pipe, stdout=pipe, env=child_environment())
        self._calls = cast(IO[bytes], self._process.stdin)
        self._outcomes = cast(IO[bytes], self._process.stdout)

    def send(self, message: bytes) -> None:
        """Start a call."""
        try:
            pickle.dump(message, self._calls)
            self._calls.flush()
        except BrokenPipeError:
            raise self._lost() from None

    def receive(self) -> bytes:
        """Wait for the call's outcome."""
        try:
            return pickle.load(self._outcomes)
        except (EOFError, pickle.UnpicklingError):
            raise self._lost() from None

    def _lost(self) -> ChildProcessError:
        status = self._process.wait()
        how = f"signal {-status}" if status < 0 else f"status {status}"
        return ChildProcessError(
            f"a worker died, with {how}. It may have run out of memory, or the env may have crashed"
        )

    def close(self) -> None:
        """End the process, whatever it is doing."""
        self._process.kill()
        with suppress(BrokenPipeError):
            self._calls.close()
        self._outcomes.close()
        self._process.wait()


def _serve() -> None:
    """Answer calls until the driver ends. What the user's code prints goes to standard error."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the driver's to handle
    calls = os.fdopen(os.dup(0), "rb")
    outcomes = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    waiting: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def read() -> None:
        try:
            while True:
                waiting.put(pickle.load(calls))
        finally:
            os._exit(0)  # even in the middle of a call

    threading.Thread(target=read, daemon=True).start()
    while True:
        pickle.dump(answer(waiting.get()), outcomes)
        outcomes.flush()


if __name__ == "__main__":
    faulthandler.enable()  # so that a crash in an env shows where it was
    _serve()
