"""Building the objects that a resolved config names. Doing so checks every value."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from egta.history import Limits
from egta.methods.base import Method
from egta.methods.catalog import METHODS, settings_of
from egta.methods.loops import make_loop
from egta.reference.direct import direct_rules
from egta.runs.folder import RunFolder
from egta.settings.config import Config, flatten, game_named
from egta.settings.objects import is_object_name, missing_object
from egta.settings.options import Component
from egta.simulators import make_simulator
from egta.solvers.catalog import make_solver
from egta.starting import start_from
from oracles import make_oracle

_MAKERS: dict[str, Any] = {
    "oracle": make_oracle,
    "solver": make_solver,
    "simulator": make_simulator,
    "loop": make_loop,
}


def build(key: str, config: Mapping[str, Any], folder: Path = Path()) -> Any:
    """The setting `key` as a method takes it. A user's own component is imported."""
    if key == "game":
        return game_named(config[key])
    if key not in _MAKERS:
        return config[key]
    options = {name: value for name, value in config[key].items() if name != "name"}
    options = Component(key, config[key]["name"]).changed(options)
    if key == "oracle" and isinstance(options.get("save_dir"), str):
        options["save_dir"] = str(folder / options["save_dir"])
    return _MAKERS[key](config[key]["name"], **options)


@dataclass(frozen=True)
class Job:
    """A method that is ready for iteration 0, and an estimate of its memory."""

    method: Method
    peak_bytes: float


def build_job(config: Config, folder: Path, objects: Mapping[str, Any] | None = None) -> Job:
    """Nothing is solved, and nothing is written to `folder`. `objects` are built already."""
    objects = objects or {}
    arguments = {
        key: objects[key] if key in objects else build(key, config, folder)
        for key in settings_of(config["method"])
        if key in config
    }
    method = METHODS[config["method"]](**arguments)
    needed = method.require_room(Limits(config["iterations"], config["tolerance"]))
    if config["reference"]:
        direct_rules(arguments["game"])
    if "start" in config and not RunFolder(folder).has_iterations():
        if is_object_name(config["start"]) and "start" not in objects:
            raise missing_object("start", config["start"])
        method.start = start_from(objects.get("start", config["start"]), method.rules)
    flat = flatten(config)
    method.choices = {
        key: flat[key] for key in ("method", "oracle", "solver", "loop") if key in flat
    }
    if method.runner:  # which refuses a bad hyperparameter before anything is written
        method.runner.hyperparameters_at(None)
    method.check(thorough=True)  # last, since it plays the game through
    return Job(method, needed)
