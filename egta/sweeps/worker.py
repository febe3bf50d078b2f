"""One cell of a sweep, in its own process: `python -m egta.sweeps.worker FOLDER ITERATIONS`."""

import math
import os
import sys
import threading
import traceback
from pathlib import Path

from egta.runs.training import resume_run
from mfg_envs.checks import InputError
from oracles import OracleError

# How often a cell is started again after its worker was lost.
RETRIES = 3
FAILED = 3  # the exit status of a cell that failed by itself
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def run_cell(folder: Path, iterations: int, seconds: float = math.inf) -> str | None:
    """Carry the run in `folder` on. Returns what went wrong, if anything did."""
    try:
        resume_run(folder, iterations, seconds=seconds)
    except (InputError, OracleError, OSError) as error:
        return str(error)
    except Exception:
        return traceback.format_exc()
    return None


def _die_with_the_driver() -> None:
    """The driver holds the other end of standard input, which closes however it ends."""
    os.read(0, 1)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_die_with_the_driver, daemon=True).start()
    if fault := run_cell(Path(sys.argv[1]), int(sys.argv[2])):
        print(fault, file=sys.stderr)
        sys.exit(FAILED)
