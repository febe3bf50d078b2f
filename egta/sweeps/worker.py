"""One cell of a sweep, in its own process: `python -m egta.sweeps.worker FOLDER ITERATIONS`."""

import math
import os
import sys
import threading
import traceback
import warnings
from pathlib import Path

from egta.jobs.training import resume_run
from mfg_envs.inputs.checks import InputError, InputWarning, is_from_users_env
from oracles import OracleError

# How often a cell is started again after its worker was lost.
RETRIES = 3
FAILED = 3  # the exit status of a cell that failed by itself
NOTE = "note: "


def run_cell(
    folder: Path, iterations: int, seconds: float = math.inf
) -> tuple[str | None, list[str]]:
    """Resume the run in `folder`. Returns what went wrong, if anything did, and its warnings."""
    fault = None
    with warnings.catch_warnings(record=True) as caught:
        try:
            resume_run(folder, iterations, seconds=seconds)
        except (InputError, OracleError, OSError) as error:
            fault = traceback.format_exc() if is_from_users_env(error) else str(error)
        except Exception:
            fault = traceback.format_exc()
    return fault, [str(w.message) for w in caught if issubclass(w.category, InputWarning)]


def _exit_with_driver() -> None:
    """The driver holds the other end of standard input, which closes however it ends."""
    os.read(0, 1)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_exit_with_driver, daemon=True).start()
    fault, notes = run_cell(Path(sys.argv[1]), int(sys.argv[2]))
    for note in notes:
        print(NOTE + note, file=sys.stderr)
    if fault:
        print(fault, file=sys.stderr)
        sys.exit(FAILED)
