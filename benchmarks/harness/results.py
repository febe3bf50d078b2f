"""A benchmark's file of results, and looking things up in it."""

import json
import os
import platform
import re
import statistics
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from benchmarks.harness.job import PRODUCT, ROOT, Job, versions
from benchmarks.harness.scheduler import Outcome

Run = dict[str, Any]


class Runs(list[Run]):
    """A dict for each job of a benchmark: its `function` and `label`, arguments, and result."""

    def where(self, **wanted: Any) -> "Runs":
        """The runs that have all these values."""
        return Runs(run for run in self if all(run.get(key) == wanted[key] for key in wanted))

    def one(self, **wanted: Any) -> Run:
        """The only run that has all these values."""
        (run,) = self.where(**wanted)
        return run

    def values(self, key: str) -> list[Any]:
        return [run[key] for run in self]

    def median(self, key: str) -> float:
        return statistics.median(self.values(key))

    def by(self, key: str) -> dict[Any, "Runs"]:
        """The runs that have `key`, grouped by its value, in the order of the jobs."""
        return {run[key]: self.where(**{key: run[key]}) for run in self if key in run}


def _git(*arguments: str) -> str | None:
    """The command's output, or None without git or outside a repository."""
    try:
        output = subprocess.check_output(["git", *arguments], cwd=ROOT, stderr=subprocess.DEVNULL)
    except (OSError, subprocess.CalledProcessError):
        return None
    return output.decode().strip()


def provenance() -> dict[str, Any]:
    """The commit, whether the source differs from it, and the machine."""
    changes = _git("status", "--porcelain", "--", *PRODUCT, "benchmarks", ":!benchmarks/results")
    cpu_info = Path("/proc/cpuinfo")
    models = re.findall(r"model name\s*: (.*)", cpu_info.read_text()) if cpu_info.exists() else []
    return {
        "commit": _git("rev-parse", "HEAD"),
        "dirty": changes != "",
        "machine": {
            "processor": models[0] if models else platform.machine(),
            "cores": os.cpu_count(),
            "system": platform.system(),
        },
    }


def _rounded(value: Any) -> Any:
    """The same, with six significant digits in each float."""
    if isinstance(value, dict):
        return {key: _rounded(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_rounded(entry) for entry in value]
    return float(f"{value:.6g}") if isinstance(value, float) else value


def write(
    path: Path, jobs: Sequence[Job], outcomes: dict[str, Outcome], source: dict[str, Any]
) -> None:
    """Store a benchmark's results. `outcomes` are by key, and `source` is the `provenance`."""
    entries = [
        {
            "function": job.name,
            "label": job.label,
            "arguments": job.arguments,
            "seconds": round(outcomes[job.key].seconds, 2),
            "result": _rounded(outcomes[job.key].result),
        }
        for job in jobs
    ]
    stored = {
        **source,
        "versions": versions(peer for job in jobs for peer in job.peers),
        "seeds": sorted({job.arguments.get("seed", 0) for job in jobs}),
        "jobs": entries,
    }
    text = json.dumps(stored, indent=1)
    # Each list of numbers goes on one line.
    text = re.sub(r"\[[-+\d.,e\snul]+\]", lambda match: json.dumps(json.loads(match[0])), text)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text + "\n", "utf-8")


def read(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text("utf-8"))


def runs_of(stored: dict[str, Any]) -> Runs:
    return Runs(
        {"function": job["function"], "label": job["label"], **job["arguments"], **job["result"]}
        for job in stored["jobs"]
    )
