"""Cells in local processes, one thread each."""

import os
import re
import subprocess
import sys
import threading
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor, as_completed
from itertools import accumulate

from egta.sweeps.grid import Cell
from egta.sweeps.worker import FAILED, NOTE, RETRIES
from mfg_envs.inputs.checks import warn
from mfg_envs.inputs.machine import usable_bytes, usable_cores
from mfg_envs.workers.process import child_environment

# A process that has loaded torch, before it has built anything.
_PROCESS_BYTES = 500e6


def count_workers(cells: list[Cell], asked: int | None) -> int:
    """One worker for each core, or fewer if the largest cells would not fit in memory together."""
    needs = sorted((_PROCESS_BYTES + cell.peak_bytes for cell in cells), reverse=True)
    available = usable_bytes()
    fitting = max(sum(total <= available for total in accumulate(needs)), 1)
    if asked is not None and min(asked, len(cells)) > fitting:
        warn(f"{asked} workers may run out of memory: by estimate, {fitting} fit")
    return asked or min(usable_cores(), fitting)


def run_locally(cells: list[Cell], workers: int | None) -> Generator[Cell, None, None]:
    """A process for each cell, so that one which is killed takes no other with it."""
    environment = child_environment()
    read_end, write_end = os.pipe()
    stopping = threading.Event()

    def run(cell: Cell) -> Cell:
        arguments = [str(cell.folder.path), str(cell.config["iterations"])]
        for _ in range(1 + RETRIES):
            if stopping.is_set():
                break
            ended = subprocess.run(
                [sys.executable, "-P", "-m", "egta.sweeps.worker", *arguments],
                env=environment,
                stdin=read_end,
                stderr=subprocess.PIPE,
                errors="replace",
                check=False,
            )
            if ended.returncode == 0:
                cell.error = None
                cell.notes = re.findall(f"^{NOTE}(.*)", ended.stderr, re.MULTILINE)
                break
            crashed = ended.returncode == 1 and "Traceback" in ended.stderr  # as it started up
            if ended.returncode == FAILED or crashed:  # a retry would fail in the same way
                cell.error = ended.stderr
                break
            cell.error = f"{ended.stderr}\nthe worker was lost, with status {ended.returncode}"
        return cell

    pool = ThreadPoolExecutor(count_workers(cells, workers))
    try:
        for future in as_completed([pool.submit(run, cell) for cell in cells]):
            yield future.result()
    finally:
        stopping.set()
        os.close(write_end)  # every worker ends when its standard input does
        pool.shutdown(cancel_futures=True)
        os.close(read_end)
