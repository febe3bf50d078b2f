"""A sweep, through the command line."""

import subprocess
import sys
import time
from pathlib import Path
from typing import Any


def wall_seconds(config: str, workers: int) -> dict[str, Any]:
    """The time that the sweep in the TOML text `config` takes, from start-up to its report."""
    Path("sweep.toml").write_text(config)
    command = ["sweep", "sweep.toml", "--out", "out", f"--workers={workers}"]
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "egta", *command], check=True)
    return {"seconds": time.perf_counter() - began}
