"""Starting and resuming a run in a folder."""

import math
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from egta.methods.base import MAX_ITERATIONS, Method, Row, is_finished
from egta.reports.page import write_run_report
from egta.result import Result
from egta.runs.folder import RunFolder, load_run
from egta.runs.storage import exclusive, make_folder
from egta.settings.config import Config, resolve
from egta.settings.job import build_method
from egta.settings.layers import Layer, make_layer
from egta.solving import one_blas_thread
from mfg_envs.checks import InputError, whole
from oracles import OracleError

Listener = Callable[[Row, Config], None]


def _require_vacant(folder: RunFolder) -> None:
    if taken := folder.occupied():
        raise InputError(
            f"{folder.path} already holds a run ({taken[0].name} exists), which is never "
            "overwritten. Choose another --out, or carry on with `mfg-egta resume`"
        )


def start_run(config: Config, path: Path, listener: Listener | None = None) -> Result:
    """Check the job, then run it in the new folder `path`."""
    folder = RunFolder(path)
    _require_vacant(folder)
    method = build_method(config, path)
    make_folder(path)
    with exclusive(path):
        _require_vacant(folder)  # another process may have been quicker
        folder.write_config(config)
        return _carry_on(folder, config, method, listener)


def resume_run(
    path: Path,
    iterations: int | None = None,
    listener: Listener | None = None,
    seconds: float = math.inf,
) -> Result:
    """Carry on to the run's iteration count, or to `iterations`; or pause after `seconds`."""
    folder = RunFolder(path)
    folder.read_config()  # a folder that is no run gets no lock file
    with exclusive(path):
        saved = folder.read_config()
        config = resolve([Layer(saved, resolved=True)])
        if iterations is not None:
            config["iterations"] = whole(iterations, "iterations", 0, MAX_ITERATIONS)
        return _carry_on(folder, config, build_method(config, path), listener, seconds)


def _carry_on(
    folder: RunFolder,
    config: Config,
    method: Method,
    listener: Listener | None,
    seconds: float = math.inf,
) -> Result:
    from egta.runs.checkpoints import Checkpoints  # TensorBoard loads only for a run that writes

    deadline = time.monotonic() + seconds
    checkpoints = Checkpoints(folder, config, method)
    with one_blas_thread():
        checkpoints.restore()
        if (done := len(method.history) - 1) > config["iterations"]:
            raise InputError(f"the run has {done} iterations already: --iterations cannot be less")
        if config["iterations"] != folder.read_config()["iterations"]:
            folder.write_config(config)
        while not is_finished(method.history, config["iterations"], config["tolerance"]):
            folder.report.unlink(missing_ok=True)  # it would be out of date
            try:
                record = method.step()
            except OracleError as error:
                error.result = load_run(folder.path)
                write_run_report(error.result, folder.report)
                raise
            checkpoints.save(record)
            if listener:
                listener(record.row, config)
            if time.monotonic() > deadline:
                return load_run(folder.path)
    result = load_run(folder.path)
    write_run_report(result, folder.report)
    return result


def train(out: str | os.PathLike[str], **settings: Any) -> Result:
    """`mfg-egta train` from Python: run into the new folder `out`, with TensorBoard and a report.

    `settings` are a config file's keys, as in `train("runs/a", game="chasing", oracle="dqn")`.
    """
    return start_run(resolve([make_layer(settings.items())]), Path(out))
