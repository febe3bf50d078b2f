"""Starting and resuming a run in a folder."""

from __future__ import annotations

import inspect
import math
import os
import time
from collections.abc import Callable, Mapping
from contextlib import closing, nullcontext
from pathlib import Path
from typing import Any

from egta.jobs.build import Job, build_job
from egta.methods.base import MAX_ITERATIONS, Row, is_finished, meets
from egta.progress import Bar
from egta.reference.interior_point import reference_equilibrium
from egta.reports.page import write_run_report
from egta.result import Result
from egta.runs.folder import RunFolder, load_iteration
from egta.runs.storage import exclusive, make_folder, read_arrays
from egta.settings.config import Config, flatten, resolve
from egta.settings.layers import COMPONENTS, Layer, make_layer
from egta.settings.objects import is_ours
from egta.solving import one_blas_thread
from mfg_envs.inputs.checks import InputError, flag, warn, whole
from oracles import OracleError

Listener = Callable[[Row, Config], None]
Objects = dict[str, Any]  # components, and a start, that are not given by name


def _require_no_run(folder: RunFolder) -> None:
    if taken := folder.occupied():
        raise InputError(
            f"{folder.path} already holds a run ({taken[0].name} exists), which is never "
            "overwritten. Choose another --out, or carry on with `mfg-egta resume`"
        )


def _prepare(
    folder: RunFolder,
    config: Config,
    recorded: dict[str, Any] | None,
    objects: Objects | None = None,
) -> Job:
    """Build the job, and warn if its hyperparameters differ from those `recorded` in a config."""
    job = build_job(config, folder.path, objects)
    was = flatten(recorded or {})
    now = flatten(job.hyperparameters or {})
    changed = [f"{key} = {now.get(key)}" for key in was if was[key] != now.get(key)]
    if changed:
        warn(
            f"the oracle trains with {', '.join(changed)}. config.json records otherwise, but "
            "its hyperparameters are no settings: to change one, put it under oracle"
        )
    _attach_reference(folder, config, job)
    return job


def _attach_reference(folder: RunFolder, config: Config, job: Job) -> None:
    if config["reference"] and folder.reference.exists():  # a run solves it only once
        job.method.reference = read_arrays(folder.reference, ("states",))["states"]
    elif config["reference"]:
        job.method.reference = reference_equilibrium(job.method.rules.game).mean_field.states


def start_run(
    config: Config,
    path: Path,
    listener: Listener | None = None,
    recorded: dict[str, Any] | None = None,
    objects: Objects | None = None,
) -> Result:
    """Check the job, then run it in the new folder `path`. It may repeat a `recorded` one."""
    folder = RunFolder(path)
    _require_no_run(folder)
    job = _prepare(folder, config, recorded, objects)
    make_folder(path)
    with exclusive(path):
        _require_no_run(folder)  # another process may have been quicker
        folder.write_config(config, job.hyperparameters, job.method.unused_settings())
        return _run(folder, config, job, listener)


def resume_run(
    path: Path,
    iterations: int | None = None,
    listener: Listener | None = None,
    seconds: float = math.inf,
) -> Result:
    """Carry on to the run's iteration count, or to `iterations`; or pause after `seconds`."""
    folder = RunFolder(path)
    folder.require_run()  # a folder that is not a run gets no lock file
    with exclusive(path):
        saved = folder.read_config()
        config = resolve([saved])
        if iterations is not None:
            config["iterations"] = whole(iterations, "iterations", 0, MAX_ITERATIONS)
        job = _prepare(folder, config, saved.hyperparameters)
        result = _run(folder, config, job, listener, seconds, saved)
    if len(result.history) <= (iterations or 0) and meets(result.history[-1], config["tolerance"]):
        warn(
            f"the run ends at iteration {len(result.history) - 1}, where it met its tolerance. "
            "To go further, train again with its config.json and a lower tolerance"
        )
    return result


def _run(
    folder: RunFolder,
    config: Config,
    job: Job,
    listener: Listener | None,
    seconds: float = math.inf,
    saved: Layer | None = None,
) -> Result:
    from egta.runs.checkpoints import Checkpoints  # TensorBoard loads only for a run that writes

    method = job.method
    deadline = time.monotonic() + seconds
    checkpoints = Checkpoints(folder, config, method)
    recorded = (saved and saved.hyperparameters) or job.hyperparameters

    def result() -> Result:
        layer = Layer(config, True, recorded, method.unused_settings())
        return load_iteration(folder, layer, method.history, method.rules.game)

    with one_blas_thread():
        checkpoints.restore()
        done = len(method.history) - 1
        if done > config["iterations"]:
            raise InputError(f"the run has {done} iterations already: iterations cannot be fewer")
        if saved and (config["iterations"] != saved.values["iterations"] or not method.history):
            folder.write_config(config, recorded, method.unused_settings())
        while not is_finished(method.history, config["iterations"], config["tolerance"]):
            folder.report.unlink(missing_ok=True)  # it would be out of date
            try:
                record = method.step(config["iterations"], config["tolerance"])
            except OracleError as error:
                if method.history:
                    error.result = result()
                    write_run_report(error.result, folder.report)
                raise
            checkpoints.save(record)
            if listener:
                listener(record.row, config)
            if time.monotonic() > deadline:
                return result()
    finished = result()
    write_run_report(finished, folder.report)
    return finished


def _resume_with_objects(
    config: Config, folder: RunFolder, listener: Listener | None, objects: Objects
) -> Result:
    """Carry on a run, if the call is that which began it. Only `iterations` may differ."""
    with exclusive(folder.path):
        saved = folder.read_config()
        job = build_job(config, folder.path, objects)
        was = flatten(saved.values | {"hyperparameters": saved.hyperparameters or {}})
        now = flatten(config | {"hyperparameters": job.hyperparameters or {}})
        # A user's object may count things in its attributes. A game is checked by what it does.
        unchecked = tuple(f"{kind}." for kind, own in objects.items() if not is_ours(own))
        for key in sorted({*was, *now} - {"iterations"}):
            if was.get(key) != now.get(key) and not key.startswith(unchecked):
                raise InputError(
                    f"{folder.path} holds a run with {key} = {was.get(key)!r}, and this call has "
                    f"{now.get(key)!r}. A run is never overwritten: choose another folder"
                )
        _attach_reference(folder, config, job)
        return _run(folder, config, job, listener, saved=saved)


def _name_in_memory(start: Result) -> str:
    return f"<a result in memory, of regret {start.regret:.4g}>"


def _is_object(key: str, value: object) -> bool:
    if key == "start":
        return isinstance(value, Result)
    is_named = isinstance(value, str | Mapping | type | None) or inspect.isfunction(value)
    return key in COMPONENTS and not is_named


def train(out: str | os.PathLike[str], *, progress: bool = False, **settings: Any) -> Result:
    """`mfg-egta train` from Python: run into the folder `out`, with TensorBoard and a report.

    `settings` are a config file's keys, as in `train("runs/a", game="chasing", oracle="dqn")`.
    `progress` shows a progress bar, in a terminal or a notebook.

    The `game`, `oracle`, `solver`, `simulator` and `loop` may also be objects, and `start` may be
    a result. With an object, the same call resumes the run, to which it may add `iterations`. It
    refuses a game that has changed. With names alone, `out` must not hold a run.
    """
    objects = {key: value for key, value in settings.items() if _is_object(key, value)}
    named = {key: value for key, value in settings.items() if key not in objects}
    if "start" in objects:
        named["start"] = objects["start"]._origin.folder or _name_in_memory(objects["start"])
    elif named.get("start") is None:
        named.pop("start", None)
    config = resolve([make_layer(named.items())], objects=objects)
    folder = RunFolder(out)
    with closing(Bar(config["iterations"])) if flag(progress, "progress") else nullcontext() as bar:
        listener: Listener | None = (lambda row, _: bar.show(row)) if bar else None
        if objects.keys() - {"start"} and folder.config.exists():
            return _resume_with_objects(config, folder, listener, objects)
        return start_run(config, folder.path, listener, objects=objects)
