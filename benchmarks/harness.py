"""What the benchmarks share: the paper's games, one thread, and tables with verdicts.

Import it before NumPy.
"""

import os
import platform
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

import egta  # noqa: E402
import mfg_envs  # noqa: E402

ROOT = Path(__file__).parents[1]
FIGURES = ROOT / "docs" / "figures"

Instance = tuple[str, int, int]  # game, size, horizon

BEACH_BARS: list[Instance] = [
    *(("beach-bar-1d", size, horizon) for size in (10, 50, 100) for horizon in (10, 20, 30)),
    *(("beach-bar-2d", 10, horizon) for horizon in (10, 20, 30)),
]
CHASING: Instance = ("chasing", 5, 10)
LARGE_RING: Instance = ("beach-bar-1d", 100, 30)

_missed = []


def make(instance: Instance) -> mfg_envs.Game:
    name, size, horizon = instance
    return mfg_envs.make_game(name, size=size, horizon=horizon)


def title(instance: Instance) -> str:
    """As the paper names it."""
    name, size, horizon = instance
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
