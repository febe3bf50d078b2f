"""What the benchmarks share: the paper's games, one thread, and tables with verdicts.

Import it before NumPy.
"""

import argparse
import hashlib
import json
import os
import platform
import statistics
import sys
import time
import tomllib
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

import egta  # noqa: E402
import mfg_envs  # noqa: E402

ROOT = Path(__file__).parents[1]
FIGURES = ROOT / "docs" / "figures"
RESULTS = ROOT / "benchmarks" / "results"

Instance = tuple[str, int, int]  # game, size, horizon

BEACH_BARS: list[Instance] = [
    *(("beach-bar-1d", size, horizon) for size in (10, 50, 100) for horizon in (10, 20, 30)),
    *(("beach-bar-2d", 10, horizon) for horizon in (10, 20, 30)),
]
CHASING: Instance = ("chasing", 5, 10)
LARGE_RING: Instance = ("beach-bar-1d", 100, 30)
LARGE_TORUS: Instance = ("beach-bar-2d", 10, 30)
DEFAULT_JOB: Instance = ("beach-bar-1d", 50, 20)
FOUR_ROOMS: Instance = ("four-rooms", 0, 40)  # as in examples/four-rooms.toml
# The regret that the default solver should reach in 20 iterations.
GOALS = {DEFAULT_JOB: 0.06, LARGE_RING: 0.18, LARGE_TORUS: 0.33, CHASING: 0.05, FOUR_ROOMS: 0.5}

_missed = []


def make(instance: Instance) -> mfg_envs.Game:
    name, size, horizon = instance
    if instance == FOUR_ROOMS:
        return mfg_envs.make_game(
            **tomllib.loads((ROOT / "examples/four-rooms.toml").read_text())["game"]
        )
    return mfg_envs.make_game(name, size=size, horizon=horizon)


def title(instance: Instance) -> str:
    """As the paper names it."""
    name, size, horizon = instance
    if instance == FOUR_ROOMS:
        return "four rooms"
    if name == "chasing":
        return f"chasing({size}, {horizon})"
    return f"1-D({size}, {horizon})" if name == "beach-bar-1d" else f"2-D({size**2}, {horizon})"


def late(result: egta.Result, key: str = "regret") -> float:
    """The mean over the last five iterations."""
    return statistics.mean(row[key] for row in result.history[-5:] if row[key] is not None)


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def side_by_side(rounds: int, *measures: Callable[[], float]) -> list[float]:
    """The median of each measure, taken in turns so that noise falls on all alike."""
    samples = [[measure() for measure in measures] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*samples, strict=True)]


def long_options(description: str | None, *parts: str) -> argparse.Namespace:
    """The flags of a script that trains for long."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--reuse", action="store_true", help="keep the runs in benchmarks/results")
    return parser.parse_args()


def kept(job: tuple[Any, ...], reuse: bool) -> Any:
    """The result of a function and its arguments. It is saved, so a cut-off script can go on."""
    function, *arguments = job
    name = hashlib.sha256(json.dumps(arguments).encode()).hexdigest()[:16]
    path = RESULTS / f"{function.__name__}-{name}.json"
    if not (reuse and path.exists()):
        RESULTS.mkdir(exist_ok=True)
        path.write_text(json.dumps(function(*arguments)))
    return json.loads(path.read_text())


def run_all(jobs: Iterable[tuple[Any, ...]], options: argparse.Namespace) -> dict[Any, Any]:
    """Each job's result, under its arguments, from processes of one thread."""
    with ProcessPoolExecutor(options.workers, get_context("spawn")) as pool:
        futures = {job[1:]: pool.submit(kept, job, options.reuse) for job in jobs}
    return {arguments: future.result() for arguments, future in futures.items()}


def verdict(met: bool) -> str:
    if not met:
        _missed.append(True)
    return "met" if met else "MISSED"


def table(heading: str, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, a row at a time."""
    print(f"\n### {heading}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(_cell, row))} |", flush=True)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def save(figure: Any, name: str) -> None:
    FIGURES.mkdir(parents=True, exist_ok=True)
    figure.savefig(FIGURES / f"{name}.png", dpi=110)


def finish() -> None:
    """Name the machine, and exit with 1 if a target was missed."""
    print(f"\n{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    sys.exit(bool(_missed))
