"""Cells in local processes, one thread each."""

import os
import re
import subprocess
import sys
import threading
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor, as_completed
from itertools import accumulate
from pathlib import Path

from egta.sweeps.grid import Cell
from egta.sweeps.worker import FAILED, NOTE, ONE_THREAD, RETRIES
from mfg_envs.inputs.checks import warn
from mfg_envs.inputs.machine import usable_bytes, usable_cores

# A process that has loaded torch, before it has built anything.
_PROCESS_BYTES = 500e6


def count_workers(cells: list[Cell], asked: int | None) -> int:
    """One a core, or as many of the largest cells as fit in memory together."""
    needs = sorted((_PROCESS_BYTES + cell.peak_bytes for cell in cells), reverse=True)
    available = usable_bytes()
    fitting = max(sum(total <= available for total in accumulate(needs)), 1)
    if asked is not None and min(asked, len(cells)) > fitting:
        warn(f"{asked} workers may run out of memory: by estimate, {fitting} fit")
    return asked or min(usable_cores(), fitting)


def _import_path() -> str:
    """The driver's, without the working directory, where a user's oracles.py would hide ours.

    A worker adds that directory last, if the cell names a module of the user's.
    """
    here, ours = Path.cwd(), Path(__file__).resolve().parents[2]
    return os.pathsep.join(p for p in sys.path if here == ours or Path(p).resolve() != here)


def run_locally(cells: list[Cell], workers: int | None) -> Generator[Cell, None, None]:
    """A process for each cell, so that one which is killed takes no other with it."""
    environment = {**os.environ, **ONE_THREAD, "PYTHONPATH": _import_path()}
    lifeline, held_end = os.pipe()
    stopping = threading.Event()

    def run(cell: Cell) -> Cell:
        arguments = [str(cell.folder.path), str(cell.config["iterations"])]
        for _ in range(1 + RETRIES):
            if stopping.is_set():
                break
            ended = subprocess.run(
                [sys.executable, "-P", "-m", "egta.sweeps.worker", *arguments],
                env=environment,
                stdin=lifeline,
                stderr=subprocess.PIPE,
                errors="replace",
                check=False,
            )
            if ended.returncode == 0:
                cell.error = None
                cell.notes = re.findall(f"^{NOTE}(.*)", ended.stderr, re.MULTILINE)
                break
            if ended.returncode == FAILED or (
                ended.returncode == 1 and "Traceback" in ended.stderr
            ):
                cell.error = ended.stderr  # the latter never began, and would not on a retry
                break
            cell.error = f"{ended.stderr}\nthe worker was lost, with status {ended.returncode}"
        return cell

    pool = ThreadPoolExecutor(count_workers(cells, workers))
    try:
        for future in as_completed([pool.submit(run, cell) for cell in cells]):
            yield future.result()
    finally:
        stopping.set()
        os.close(held_end)  # every worker ends when its standard input does
        pool.shutdown(cancel_futures=True)
        os.close(lifeline)
