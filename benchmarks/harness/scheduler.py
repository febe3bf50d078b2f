"""Runs jobs side by side, each in a new process, so that none can disturb or crash another."""

import json
import multiprocessing
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

from benchmarks.harness import worker
from benchmarks.harness.job import ROOT, Job

ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "NUMBA_NUM_THREADS": "1",
    "JAX_PLATFORMS": "cpu",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1",
}
# Jobs are forked from a process that has loaded these, so no job's time includes their import.
PRELOADED = ["egta", "scipy.stats", "stable_baselines3", "torch._dynamo"]


@dataclass(frozen=True)
class Outcome:
    """What became of a job. It has either a `result` and its CPU `seconds`, or an `error`."""

    job: Job
    result: dict[str, Any] | None = None
    seconds: float = 0.0
    error: str = ""
    was_cached: bool = False


def run_jobs(jobs: Iterable[Job], cache: Path, workers: int) -> Iterator[Outcome]:
    """Yield the outcome of each distinct job. Those that run alone go first, the rest in order."""
    cache.mkdir(parents=True, exist_ok=True)
    distinct = {cache / f"{job.key}.json": job for job in jobs}
    cached = [path for path in distinct if path.exists()]
    waiting = [path for path in distinct if path not in cached]
    waiting.sort(key=lambda path: not distinct[path].runs_alone)
    finished = [Outcome(distinct[path], **_read(path), was_cached=True) for path in cached]
    running: dict[Path, Any] = {}

    def has_room(path: Path) -> bool:
        needs_machine = any(distinct[other].runs_alone for other in (path, *running))
        return len(running) < (1 if needs_machine else workers)

    try:
        while finished or waiting or running:
            while waiting and has_room(waiting[0]):
                path = waiting.pop(0)
                running[path] = _start(distinct[path], path)
            yield from finished  # only now, so that the cores are busy while the caller works
            if running:
                wait([process.sentinel for process in running.values()])
            ended = [path for path, process in running.items() if not process.is_alive()]
            finished = [_outcome(distinct[path], path, running.pop(path)) for path in ended]
    finally:
        for process in running.values():
            process.terminate()


def _start(job: Job, path: Path) -> Any:
    os.environ.update(ENVIRONMENT, PYTHONPATH=str(ROOT))
    multiprocessing.set_forkserver_preload(PRELOADED)
    context = multiprocessing.get_context("spawn" if job.measures_memory else "forkserver")
    process = context.Process(target=worker.run, args=(job, path))
    process.start()
    return process


def _read(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text())


def _outcome(job: Job, path: Path, process: Any) -> Outcome:
    if path.exists():
        return Outcome(job, **_read(path))
    log = path.with_suffix(".log")
    output = log.read_text(errors="replace")[-4000:] if log.exists() else ""
    return Outcome(job, error=f"{output}The process ended with status {process.exitcode}.")
