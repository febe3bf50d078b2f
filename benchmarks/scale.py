"""Time and peak memory of 30 iterations on large grids, each run in a new process. One minute."""

import resource
import statistics
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from harness import finish, make, seconds, table, verdict

import egta

SIDES = (32, 100)


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def measure(side: int) -> tuple[float, float, float]:
    """Seconds, the process's peak MB, and the part of it that the run added."""
    before = peak_bytes()
    time = seconds(
        lambda: egta.solve(make(("beach-bar-2d", side, 50)), solver="regularized-rd", iterations=30)
    )
    return time, peak_bytes() / 1e6, (peak_bytes() - before) / 1e6


if __name__ == "__main__":
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        samples = list(pool.map(measure, SIDES * 5))
    small, large = (
        [statistics.median(c) for c in zip(*samples[i::2], strict=True)] for i in (0, 1)
    )
    rows = [
        [label, a, b, b / a, verdict(b <= 12 * a and b < limit)]
        for label, a, b, limit in zip(
            ("seconds", "peak memory, MB", "of that, the run's own"),
            small,
            large,
            (float("inf"), 2000, 2000),
            strict=True,
        )
    ]
    table(
        "regularized-rd, horizon 50", ["", "32 x 32", "100 x 100", "ratio", "12 times, 2 GB"], rows
    )
    finish()
