"""Cells in local processes, one thread each."""

import os
import subprocess
import sys
import threading
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor, as_completed

from egta.sweeps.grid import Cell
from egta.sweeps.worker import FAILED, ONE_THREAD, RETRIES


def run_locally(cells: list[Cell], workers: int) -> Generator[Cell, None, None]:
    """A process for each cell, so that one which is killed takes no other with it."""
    environment = {**os.environ, **ONE_THREAD, "PYTHONPATH": os.pathsep.join(sys.path)}
    lifeline, held_end = os.pipe()
    stopping = threading.Event()

    def run(cell: Cell) -> Cell:
        arguments = [str(cell.folder.path), str(cell.config["iterations"])]
        for _ in range(1 + RETRIES):
            if stopping.is_set():
                break
            ended = subprocess.run(
                [sys.executable, "-m", "egta.sweeps.worker", *arguments],
                env=environment,
                stdin=lifeline,
                stderr=subprocess.PIPE,
                errors="replace",
                check=False,
            )
            if ended.returncode in (0, FAILED):
                cell.error = ended.stderr if ended.returncode else None
                break
            cell.error = f"{ended.stderr}\nthe worker was lost, with status {ended.returncode}"
        return cell

    pool = ThreadPoolExecutor(workers)
    try:
        for future in as_completed([pool.submit(run, cell) for cell in cells]):
            yield future.result()
    finally:
        stopping.set()
        os.close(held_end)  # every worker ends when its standard input does
        pool.shutdown(cancel_futures=True)
        os.close(lifeline)
