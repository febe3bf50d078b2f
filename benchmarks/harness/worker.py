"""What a job's own process does."""

import contextlib
import json
import os
import re
import tempfile
from pathlib import Path

import egta
from benchmarks.harness.job import ROOT, Job


def _peak_megabytes() -> float:
    """This process's peak of resident memory. `getrusage` would count its parent's as well."""
    status = Path("/proc/self/status").read_text()
    return int(re.findall(r"VmHWM:\s*(\d+) kB", status)[0]) * 1024 / 1e6


def run(job: Job, path: Path) -> None:
    """Write the outcome of `job` to `path`, whose stem is its key. Output goes to a log."""
    with path.with_suffix(".log").open("w") as log:
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
    if not Path(egta.__file__).resolve().is_relative_to(ROOT):
        raise RuntimeError(f"egta was imported from {egta.__file__}, and not from {ROOT}")

    began = sum(os.times()[:4])  # the CPU time of this process, and of any that it waits for
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        result = job.function(**job.arguments)
    seconds = sum(os.times()[:4]) - began
    if job.measures_memory:
        result["peak_mb"] = _peak_megabytes()

    if job.key != path.stem:
        raise RuntimeError("the source changed after the benchmarks started: run them again")
    unfinished = path.with_suffix(f".{os.getpid()}")
    unfinished.write_text(json.dumps({"seconds": seconds, "result": result}, allow_nan=False))
    unfinished.replace(path)
