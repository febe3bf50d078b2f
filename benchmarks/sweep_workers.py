"""Two sweep workers against one, on RL runs. Needs two idle cores for about five minutes."""

import subprocess
import sys
import tempfile
from pathlib import Path

from harness import finish, seconds, side_by_side, table, verdict

SWEEP = 'iterations = 5\n[sweep]\noracle = ["ppo", "dqn"]\nseed = [0, 1]\n'


def sweep(workers: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "sweep.toml").write_text(SWEEP)
        command = [
            sys.executable,
            "-m",
            "egta",
            "sweep",
            "sweep.toml",
            "--out",
            "out",
            f"--workers={workers}",
        ]
        return seconds(lambda: subprocess.run(command, cwd=folder, check=True, capture_output=True))


if __name__ == "__main__":
    one, two = side_by_side(2, lambda: sweep(1), lambda: sweep(2))
    columns = ["one worker, seconds", "two", "ratio", "1.6 times"]
    table(
        "Four runs of five iterations", columns, [[one, two, one / two, verdict(one >= 1.6 * two)]]
    )
    finish()
