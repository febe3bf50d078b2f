"""From a resolved config to a finished run folder."""

import inspect
import math
import os
import time
from collections.abc import Mapping
from contextlib import closing, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from egta.api import is_table, reference_equilibrium, start_from
from egta.baselines import METHODS, settings_of
from egta.components import make_loop, make_simulator
from egta.empirical.base import digest
from egta.history import Iterations, Limits, Record, meets
from egta.method import Callback, Listener, Method
from egta.progress import Bar
from egta.reference.direct import read_small_game
from egta.reports.page import write_run_report
from egta.resources import Execution
from egta.result import Result
from egta.runs.checkpoints import Checkpoints, require_same_settings
from egta.runs.folder import RunFolder
from egta.runs.storage import exclusive, make_folder
from egta.settings.config import Component, Config, Table, flatten, game_named, resolve
from egta.settings.layers import COMPONENTS, Layer, make_layer
from egta.settings.objects import is_object_name, missing_object
from egta.solvers.catalog import make_solver
from mfg_envs.names import plugin_name
from mfg_envs.parallel import one_blas_thread
from mfg_envs.validation import InputError, floats, validate, validated, warn
from oracles import OracleError, make_oracle

Objects = dict[str, Any]  # components, a start and `initial`, if they are not given by name

_MAKERS: dict[str, Any] = {
    "oracle": make_oracle,
    "solver": make_solver,
    "simulator": make_simulator,
    "loop": make_loop,
}


def _build(key: str, config: Mapping[str, Any], folder: Path) -> Any:
    """The setting `key` as a method takes it. A user's own component is imported."""
    if key == "game":
        return game_named(config[key])
    if key == "initial" and is_object_name(config[key]):
        raise missing_object(key, config[key])
    if key not in _MAKERS:
        return config[key]
    options = {name: value for name, value in config[key].items() if name != "name"}
    options = Component(key, config[key]["name"]).changed(options)
    if key == "oracle" and isinstance(options.get("save_dir"), str):
        options["save_dir"] = str(folder / options["save_dir"])
    return _MAKERS[key](config[key]["name"], **options)


def build_job(config: Config, folder: Path, objects: Objects | None = None) -> tuple[Method, float]:
    """Return a method that is ready for iteration 0, and an estimate of its memory in bytes.

    Nothing is solved, and nothing is written to `folder`. `objects` are built already.
    """
    objects = objects or {}
    arguments = {
        key: objects[key] if key in objects else _build(key, config, folder)
        for key in settings_of(config["method"])
        if key in config
    }
    method = METHODS[config["method"]](**arguments)
    needed = method.require_room(Limits(config["iterations"], config["tolerance"]))
    if config["reference"]:
        read_small_game(arguments["game"])
    if "start" in config and not RunFolder(folder).has_iterations():
        if is_object_name(config["start"]) and "start" not in objects:
            raise missing_object("start", config["start"])
        method.start = start_from(objects.get("start", config["start"]), method.game)
    method.label_with(**flatten(config))
    if method.runner:  # which refuses a bad hyperparameter before anything is written
        method.runner.hyperparameters_at(None)
    method.check(thorough=True)  # last, since it plays the game through
    return method, needed


def _require_no_run(folder: RunFolder) -> None:
    if folder.equilibrium.exists() and not folder.config.exists():
        raise InputError(f"the run is damaged: {folder.config} is missing. Choose another folder")
    if taken := folder.occupied():
        raise InputError(
            f"{folder.path} already holds a run ({taken[0].name} exists), which is never "
            "overwritten. Choose another --out, or add --resume to carry on"
        )


@dataclass
class Job:
    """Carries out the run in a `folder`."""

    folder: RunFolder
    how: Execution
    listener: Listener | None = None  # gets each record once it is saved
    objects: Objects = field(default_factory=dict)
    seconds: float = math.inf  # after so many, the run pauses, and has no report

    def start(self, config: Config, resume: bool, recorded: Table | None = None) -> Result:
        """Check the job, then run it in a new folder. It may repeat `recorded` hyperparameters.

        With `resume`, the folder may hold a run of the same settings, which then goes on.
        """
        folder = self.folder
        if resume and folder.config.exists():
            with exclusive(folder.path):
                saved = folder.read_config()
                require_same_settings(folder, saved, config, self.objects)
                return self._finish(self._prepare(config, saved))
        _require_no_run(folder)
        run = self._prepare(config, Layer(hyperparameters=recorded))
        make_folder(folder.path)
        with exclusive(folder.path):
            _require_no_run(folder)  # another process may have been quicker
            return self._finish(run)

    def resume(self, iterations: int | None) -> Result:
        """Carry on to the run's iteration count, or to `iterations`."""
        self.folder.require_run()  # a folder that is not a run gets no lock file
        with exclusive(self.folder.path):
            saved = self.folder.read_config()
            config = resolve([saved])
            if iterations is not None:
                config["iterations"] = validate(iterations, Iterations, "iterations")
            result = self._finish(self._prepare(config, saved))
        last = result.history[-1]
        if last["iteration"] < (iterations or 0) and meets(last, config["tolerance"]):
            warn(
                f"the run ends at iteration {last['iteration']}, where it met its tolerance. "
                "To go further, train again with its config.json and a lower tolerance"
            )
        return result

    def _prepare(self, config: Config, saved: Layer) -> Checkpoints:
        """Build and check the job, and write nothing."""
        folder = self.folder
        method, _ = build_job(config, folder.path, self.objects)
        method.keeps_best = True
        if config["reference"] and folder.reference.exists():  # a run solves it only once
            method.reference = folder.read_arrays(folder.reference, ("states",))["states"]
        elif config["reference"]:
            method.reference = reference_equilibrium(method.game.definition).mean_field.states
        return Checkpoints(folder, config, method, saved)

    def _finish(self, run: Checkpoints) -> Result:
        """Run until the end or until the callback asks to stop. The caller holds the lock."""
        method = run.method
        deadline = time.monotonic() + self.seconds
        limits = Limits(run.config["iterations"], run.config["tolerance"])

        def save(record: Record) -> None:
            run.save(record)
            if self.listener:
                self.listener(record)

        with self.how.pool_for(method) as pool:
            with one_blas_thread(), pool.in_use():
                run.restore()
            try:
                for _ in method.run(limits, pool, save, self.how.callback):
                    if time.monotonic() > deadline:
                        return run.result()
            except OracleError as error:
                error.result = self._reported(run) if method.history else None
                raise
        result = self._reported(run)
        if advice := result._advice():
            warn(advice)
        return result

    def _reported(self, run: Checkpoints) -> Result:
        result = run.result()
        write_run_report(result, self.folder.report)
        return result


def _name_of_start(start: Any) -> Path | str:
    if is_table(start):
        return f"<a policy table, with the checksum {digest(floats(start, 'start')).hex()[:8]}>"
    return start._run_data.folder or f"<a result in memory, of regret {start.regret:.4g}>"


def _is_object(key: str, value: object) -> bool:
    if key == "start":
        return isinstance(value, Result) or is_table(value)
    if key == "initial":
        return not isinstance(value, str | None) and not plugin_name(value)
    is_named = isinstance(value, str | Mapping | type | None) or inspect.isfunction(value)
    return key in COMPONENTS and not is_named


@validated
def train(
    out: str | os.PathLike[str],
    *,
    resume: bool = False,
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

    The `game`, `oracle`, `solver`, `simulator`, `loop` and `initial` may also be objects, and
    `start` may be a result or a policy table. With an object, or with `resume`, the same call
    resumes the run, to which it may add `iterations`. It refuses a game that has changed. Otherwise
    `out` must not hold a run. The result is as in `load_run`.
    """
    how = Execution(callback, workers, ray)
    objects = {key: value for key, value in settings.items() if _is_object(key, value)}
    named = {key: value for key, value in settings.items() if key not in objects}
    if "start" in objects:
        named["start"] = _name_of_start(objects["start"])
    elif named.get("start") is None:
        named.pop("start", None)
    if "initial" in objects:
        named["initial"] = "<starts given in Python>"
    config = resolve([make_layer(named.items())], objects=objects)
    resume = resume or bool(objects.keys() - {"start"})
    with closing(Bar(config["iterations"])) if progress else nullcontext() as bar:
        return Job(RunFolder(out), how, bar, objects).start(config, resume)
