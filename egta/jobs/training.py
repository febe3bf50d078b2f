"""Starting and resuming a run in a folder."""

from __future__ import annotations

import inspect
import math
import os
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, closing, nullcontext
from pathlib import Path
from typing import Any

from egta.jobs.build import Job, build_job
from egta.methods.base import MAX_ITERATIONS, Row, is_finished, meets
from egta.progress import Bar
from egta.reference.interior_point import reference_equilibrium
from egta.reports.page import write_run_report
from egta.result import Result
from egta.runs.folder import RunFolder, load_iteration
from egta.runs.hyperparameters import changed_objects, changes_in, differences
from egta.runs.storage import exclusive, make_folder, read_arrays
from egta.settings.config import Config, flatten, resolve
from egta.settings.layers import COMPONENTS, Layer, make_layer
from egta.settings.objects import checksums_of, is_ours
from egta.solving import one_blas_thread
from mfg_envs.inputs.checks import InputError, flag, warn, whole
from oracles import OracleError

Listener = Callable[[Row, Config], None]
Objects = dict[str, Any]  # components, and a start, that are not given by name


def _require_no_run(folder: RunFolder) -> None:
    if folder.equilibrium.exists() and not folder.config.exists():
        raise InputError(f"the run is damaged: {folder.config} is missing. Choose another folder")
    if taken := folder.occupied():
        raise InputError(
            f"{folder.path} already holds a run ({taken[0].name} exists), which is never "
            "overwritten. Choose another --out, or carry on with `mfg-egta resume`"
        )


def _hyperparameters_like(recorded: dict[str, Any], job: Job) -> dict[str, Any]:
    """The job's hyperparameters at the `recorded` budget. Before format 4, that was the largest."""
    steps = recorded.get("steps")
    has_budget = job.method.runner and isinstance(steps, int) and steps > 0
    return (has_budget and job.method.runner.hyperparameters_at(steps)) or job.hyperparameters or {}


def _first_hyperparameters(job: Job) -> dict[str, Any] | None:
    """Those of the first best response. A `start` sets its budget in iteration 0."""
    runner = job.method.runner
    at_first_budget = runner and runner.budget and runner.hyperparameters_at(runner.budget.steps(0))
    return at_first_budget or job.hyperparameters


def _checksums(job: Job, objects: Objects) -> dict[str, str | None]:
    """A game needs none, since it is checked by what it does."""
    components = {kind: objects[kind] for kind in objects if kind not in ("game", "start")}
    if job.method.runner and is_ours(job.method.runner.oracle):
        components["oracle"] = job.method.runner.oracle
    return checksums_of(components)


def _warn_of_changed_objects(keys: Iterable[str]) -> None:
    for key in keys:
        warn(f"{key} is not what the run began with. The run goes on with the new one")


def _prepare(folder: RunFolder, config: Config, saved: Layer, objects: Objects) -> Job:
    """Build the job, and warn if its oracle trains otherwise than a `saved` config records."""
    job = build_job(config, folder.path, objects)
    if saved.hyperparameters:
        checksums = _checksums(job, objects)
        now = _hyperparameters_like(saved.hyperparameters, job)
        found = differences(saved.hyperparameters, now, saved.checksums, checksums)
        recorded = flatten(saved.hyperparameters)
        if changed := [f"{key} = {new}" for key, (_, new) in found.items() if key in recorded]:
            warn(
                f"the oracle trains with {', '.join(changed)}. config.json records otherwise, but "
                "its hyperparameters are no settings: to change one, put it under oracle"
            )
        _warn_of_changed_objects(changed_objects(saved.checksums, checksums))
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
    objects = objects or {}
    job = _prepare(folder, config, Layer(hyperparameters=recorded), objects)
    make_folder(path)
    with exclusive(path):
        _require_no_run(folder)  # another process may have been quicker
        return _run(folder, config, job, listener, Layer(), objects)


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
        job = _prepare(folder, config, saved, {})
        result = _run(folder, config, job, listener, saved, {}, seconds)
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
    saved: Layer,
    objects: Objects,
    seconds: float = math.inf,
) -> Result:
    from egta.runs.checkpoints import Checkpoints  # TensorBoard loads only for a run that writes

    method = job.method
    deadline = time.monotonic() + seconds
    checkpoints = Checkpoints(folder, config, method)
    hyperparameters = saved.hyperparameters or job.hyperparameters
    checksums_before = _checksums(job, objects)
    checksums = checksums_before | dict(saved.checksums)
    changes: list[dict[str, Any]] = []

    def write_config() -> None:
        folder.write_config(
            config,
            hyperparameters=hyperparameters,
            hyperparameter_changes=changes,
            checksums=checksums,
            no_effect=method.unused_settings(),
        )

    def forget_what_the_run_changed() -> None:
        """An object that training itself alters, such as a list of results, is no setting."""
        if altered := changed_objects(checksums_before, _checksums(job, objects)):
            checksums.update(dict.fromkeys(altered))
            write_config()

    def result() -> Result:
        layer = Layer(config, True, hyperparameters, method.unused_settings())
        return load_iteration(folder, layer, method.history, method.rules.game)

    with one_blas_thread(), ExitStack() as on_exit:
        if not folder.has_iterations():
            hyperparameters = None  # until iteration 0 has set the first budget
            write_config()
        checkpoints.restore()
        done = len(method.history) - 1
        if done > config["iterations"]:
            raise InputError(f"the run has {done} iterations already: iterations cannot be fewer")
        changes += [entry for entry in saved.hyperparameter_changes if entry["iteration"] <= done]
        if method.history and config["iterations"] != saved.values["iterations"]:
            write_config()
        on_exit.callback(forget_what_the_run_changed)
        while not is_finished(method.history, config["iterations"], config["tolerance"]):
            folder.report.unlink(missing_ok=True)  # it would be out of date
            try:
                record = method.step(config["iterations"], config["tolerance"])
            except OracleError as error:
                if method.history:
                    error.result = result()
                    write_run_report(error.result, folder.report)
                raise
            is_first = record.row["iteration"] == 0
            if is_first:
                hyperparameters = _first_hyperparameters(job)
            new_changes = changes_in(record, hyperparameters or {}, changes)
            changes += new_changes
            if new_changes or (is_first and hyperparameters):
                write_config()
            checkpoints.save(record, hyperparameters)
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
        was, now = flatten(saved.values), flatten(config)
        # A user's object may count things in its attributes. A game is checked by what it does.
        users = tuple(f"{kind}." for kind, given in objects.items() if not is_ours(given))
        found = {
            key: (was.get(key), now.get(key))
            for key in sorted({*was, *now} - {"iterations"})
            if was.get(key) != now.get(key) and not key.startswith(users)
        }
        checksums = _checksums(job, objects)
        if saved.hyperparameters and not found:
            trains_with = _hyperparameters_like(saved.hyperparameters, job)
            pairs = differences(saved.hyperparameters, trains_with, saved.checksums, checksums)
            found = {f"hyperparameters.{key}": pair for key, pair in pairs.items()}
        faults = [f"{key} = {a!r}, and this call has {b!r}" for key, (a, b) in found.items()]
        changed = changed_objects(saved.checksums, checksums)
        faults += [f"another {key}" for key in changed if not key.startswith(users)]
        if faults:
            raise InputError(
                f"{folder.path} holds a run with {faults[0]}. A run is never overwritten: choose "
                "another folder"
            )
        _warn_of_changed_objects(changed)  # only their author knows whether it matters
        _attach_reference(folder, config, job)
        return _run(folder, config, job, listener, saved, objects)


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
