"""Starting and resuming a run in a folder."""

from __future__ import annotations

import copy
import inspect
import math
import os
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing, nullcontext
from pathlib import Path
from typing import Any

from egta.direct import reference_equilibrium
from egta.empirical.base import digest
from egta.history import MAX_ITERATIONS, Limits, Row, meets
from egta.jobs.build import build_job
from egta.jobs.records import ConfigRecords
from egta.methods.record import Record
from egta.progress import Bar
from egta.reports.page import write_run_report
from egta.resources import ONE_PROCESS, Resources
from egta.result import Result
from egta.runs.folder import RunFolder, load_iteration
from egta.runs.storage import exclusive, make_folder
from egta.settings.config import Config, flatten, resolve
from egta.settings.layers import COMPONENTS, Layer, make_layer
from egta.settings.versions import outdated_options
from egta.solving import Callback, asks_to_stop, results_of
from egta.starting import is_table
from egta.threads import one_blas_thread
from mfg_envs.inputs.checks import InputError, flag, floats, warn, whole
from mfg_envs.inputs.declared import checked_function
from oracles import OracleError

Listener = Callable[[Row, Config], None]
Objects = dict[str, Any]  # components, and a start, that are not given by name

_CHOICES: tuple[str, ...] = ("method", "oracle", "solver", "loop")  # which label a result


def _require_no_run(folder: RunFolder) -> None:
    if folder.equilibrium.exists() and not folder.config.exists():
        raise InputError(f"the run is damaged: {folder.config} is missing. Choose another folder")
    if taken := folder.occupied():
        raise InputError(
            f"{folder.path} already holds a run ({taken[0].name} exists), which is never "
            "overwritten. Choose another --out, or carry on with `mfg-egta resume`"
        )


def start_run(
    config: Config,
    path: Path,
    listener: Listener | None = None,
    recorded: dict[str, Any] | None = None,
    objects: Objects | None = None,
    callback: Callback | None = None,
    resources: Resources = ONE_PROCESS,
) -> Result:
    """Check the job, then run it in the new folder `path`. It may repeat a `recorded` one."""
    folder = RunFolder(path)
    _require_no_run(folder)
    run = _FolderRun(folder, config, Layer(hyperparameters=recorded), objects or {})
    run.records.warn_of_differences()
    make_folder(path)
    with exclusive(path):
        _require_no_run(folder)  # another process may have been quicker
        return run.finish(listener, callback, resources)


def resume_run(
    path: Path,
    iterations: int | None = None,
    listener: Listener | None = None,
    seconds: float = math.inf,
    callback: Callback | None = None,
    resources: Resources = ONE_PROCESS,
) -> Result:
    """Carry on to the run's iteration count, or to `iterations`; or pause after `seconds`."""
    folder = RunFolder(path)
    folder.require_run()  # a folder that is not a run gets no lock file
    with exclusive(path):
        saved = folder.read_config()
        config = resolve([saved])
        if iterations is not None:
            config["iterations"] = whole(iterations, "iterations", 0, MAX_ITERATIONS)
        run = _FolderRun(folder, config, saved, {})
        run.records.warn_of_differences()
        result = run.finish(listener, callback, resources, seconds)
    if len(result.history) <= (iterations or 0) and meets(result.history[-1], config["tolerance"]):
        warn(
            f"the run ends at iteration {len(result.history) - 1}, where it met its tolerance. "
            "To go further, train again with its config.json and a lower tolerance"
        )
    return result


class _FolderRun:
    """A checked job, and the folder that keeps it. Making one writes nothing."""

    def __init__(self, folder: RunFolder, config: Config, saved: Layer, objects: Objects) -> None:
        job = build_job(config, folder.path, objects)
        self._folder = folder
        self._config = config
        self._method = job.method
        self.records = ConfigRecords(folder, config, job, saved, objects)
        if config["reference"] and folder.reference.exists():  # a run solves it only once
            job.method.reference = folder.read_arrays(folder.reference, ("states",))["states"]
        elif config["reference"]:
            job.method.reference = reference_equilibrium(job.method.rules.game).mean_field.states

    def _restored(self) -> Callable[[Record], None]:
        """Bring the method to the last saved iteration. Return a function that saves another."""
        from egta.runs.checkpoints import Checkpoints  # which loads TensorBoard

        method = self._method
        config = self._config
        checkpoints = Checkpoints(self._folder, config, method)
        if not self._folder.has_iterations():
            self.records.begin()
        checkpoints.restore()
        done = len(method.history) - 1
        if done > config["iterations"]:
            raise InputError(f"the run has {done} iterations already: iterations cannot be fewer")
        if method.history:
            self.records.resume(done)

        def save(record: Record) -> None:
            self._folder.report.unlink(missing_ok=True)  # it is now out of date
            self.records.add(record)
            checkpoints.save(record, self.records.hyperparameters)

        return save

    def _result(self) -> Result:
        method = self._method
        settings = dict(self._config)
        layer = Layer(settings, True, self.records.hyperparameters, method.unused_settings())
        return load_iteration(self._folder, layer, method.history, method.rules.game)

    def _reported_result(self) -> Result:
        result = self._result()
        write_run_report(result, self._folder.report)
        return result

    def finish(
        self,
        listener: Listener | None,
        callback: Callback | None,
        resources: Resources,
        seconds: float = math.inf,
    ) -> Result:
        """Run until the end or until `callback` asks to stop, and write the report.

        After `seconds`, it pauses with no report. The caller holds the folder's lock.
        """
        config = self._config
        flat = flatten(config)
        choices = {key: flat[key] for key in _CHOICES if key in flat}
        deadline = time.monotonic() + seconds
        limits = Limits(config["iterations"], config["tolerance"])
        with resources.pool_for(self._method) as pool, ExitStack() as on_exit:
            with one_blas_thread(), pool.in_use():
                save = self._restored()
            on_exit.callback(self.records.close)
            try:
                for result in results_of(self._method, limits, pool, save, **choices):
                    if listener:
                        listener(self._method.history[-1], config)
                    if asks_to_stop(callback, result):
                        break
                    if time.monotonic() > deadline:
                        return self._result()
            except OracleError as error:
                if self._method.history:
                    error.result = self._reported_result()
                raise
        return self._reported_result()


def _name_of_start(start: Any) -> Path | str:
    if is_table(start):
        return f"<a policy table, with the checksum {digest(floats(start, 'start')).hex()[:8]}>"
    return start._run_data.folder or f"<a result in memory, of regret {start.regret:.4g}>"


def _is_object(key: str, value: object) -> bool:
    if key == "start":
        return isinstance(value, Result) or is_table(value)
    is_named = isinstance(value, str | Mapping | type | None) or inspect.isfunction(value)
    return key in COMPONENTS and not is_named


def _keep_former_defaults(config: Any, objects: Objects, given: Layer, saved: Layer) -> None:
    """Let the call that began a run resume it, although a default has changed since."""
    for kind, option in outdated_options(config, saved.values):
        if option not in given.values.get(kind, {}):
            may_be_chosen = kind in objects and config[kind].get(option) is not None
            config[kind][option] = value = saved.values[kind][option]
            if may_be_chosen:
                warn(f"the run goes on with {kind}.{option} = {value}, as it began")
            if kind in objects:
                objects[kind] = copy.copy(objects[kind])
                setattr(objects[kind], option, value)


def train(
    out: str | os.PathLike[str],
    *,
    progress: bool = False,
    callback: Callback | None = None,
    workers: int | None = None,
    ray: str | None = None,
    **settings: Any,
) -> Result:
    """`mfg-egta train` from Python: run into the folder `out`, with TensorBoard and a report.

    `settings` are a config file's keys, as in `train("runs/a", game="chasing", oracle="dqn")`.
    `progress` shows a progress bar, in a terminal or a notebook. `callback(result)` is called
    after each iteration has been saved. If it returns False, the run stops, and can be resumed.
    `workers` and `ray` are as in `solve`. They are no settings, and may differ when a run resumes.

    The `game`, `oracle`, `solver`, `simulator` and `loop` may also be objects, and `start` may be
    a result or a policy table. With an object, the same call resumes the run, to which it may add
    `iterations`. It refuses a game that has changed. With names alone, `out` must not hold a run.
    """
    checked_function(callback, "callback", "result")
    resources = Resources(workers, ray)
    objects = {key: value for key, value in settings.items() if _is_object(key, value)}
    named = {key: value for key, value in settings.items() if key not in objects}
    if "start" in objects:
        named["start"] = _name_of_start(objects["start"])
    elif named.get("start") is None:
        named.pop("start", None)
    layer = make_layer(named.items())
    config = resolve([layer], objects=objects)
    folder = RunFolder(out)
    with closing(Bar(config["iterations"])) if flag(progress, "progress") else nullcontext() as bar:
        listener: Listener | None = (lambda row, _: bar.show(row)) if bar else None
        if not (objects.keys() - {"start"} and folder.config.exists()):
            return start_run(config, folder.path, listener, None, objects, callback, resources)
        with exclusive(folder.path):
            saved = folder.read_config()
            _keep_former_defaults(config, objects, layer, saved)
            run = _FolderRun(folder, config, saved, objects)
            run.records.require_same_call()
            return run.finish(listener, callback, resources)
