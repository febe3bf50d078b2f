"""Building the objects that a resolved config names. Doing so checks every value."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from egta.empirical.simulators import make_simulator
from egta.methods.base import Method
from egta.methods.catalog import METHODS, settings_of
from egta.methods.loops import make_loop
from egta.reference.flow_system import reference_rules, require_solvable
from egta.settings.config import Config
from egta.settings.options import Component
from egta.solvers.catalog import make_solver
from mfg_envs import check_game, make_game
from oracles import make_oracle

_MAKERS: dict[str, Any] = {
    "game": make_game,
    "oracle": make_oracle,
    "solver": make_solver,
    "simulator": make_simulator,
    "loop": make_loop,
}


def build(key: str, config: Config, folder: Path = Path()) -> Any:
    """The setting `key` as a method takes it. A user's own component is imported."""
    if key not in _MAKERS:
        return config[key]
    options = {name: value for name, value in config[key].items() if name != "name"}
    options = Component(key, config[key]["name"]).changed(options)
    if key == "oracle" and isinstance(options.get("save_dir"), str):
        options["save_dir"] = str(folder / options["save_dir"])
    made = _MAKERS[key](config[key]["name"], **options)
    if key == "game":
        check_game(made)
    return made


@dataclass(frozen=True)
class Job:
    """A loop ready for iteration 0, with what its oracle says that it will train with."""

    method: Method
    hyperparameters: dict[str, Any] | None
    peak_bytes: float


def build_job(config: Config, folder: Path) -> Job:
    """Nothing is solved, and nothing is written to `folder`."""
    arguments = {
        key: build(key, config, folder) for key in settings_of(config["method"]) if key in config
    }
    method = METHODS[config["method"]](**arguments)
    needed = method.require_room(config["iterations"], config["tolerance"])
    if config["reference"]:
        require_solvable(reference_rules(arguments["game"]))
    describe = getattr(arguments.get("oracle"), "hyperparameters_for", None)
    return Job(method, describe(arguments["game"]) if describe else None, needed)
