"""Building the objects that a resolved config names. Doing so checks every value."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from egta.empirical.simulators import make_simulator
from egta.methods.base import Method
from egta.methods.egta_loop import EGTA
from egta.methods.fictitious_play import FictitiousPlay
from egta.methods.mirror_descent import MirrorDescent
from egta.reference.interior_point import reference_equilibrium
from egta.settings.config import Config
from egta.solvers.catalog import make_solver
from mfg_envs import Game, check_game, make_game
from mfg_envs.tabular.grid_game import GridGame
from oracles import Oracle, make_oracle


def _options(table: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if key != "name"}


def build_game(config: Config) -> Game:
    """The game. For a user's own, this imports its module."""
    game = make_game(config["game"]["name"], **_options(config["game"]))
    if not isinstance(game, GridGame):
        check_game(game)
    return game


def _build_oracle(config: Config, folder: Path) -> Oracle:
    options = _options(config["oracle"])
    if isinstance(options.get("save_dir"), str):
        options["save_dir"] = str(folder / options["save_dir"])
    return make_oracle(config["oracle"]["name"], **options)


@dataclass(frozen=True)
class Job:
    """A loop ready for iteration 0, with what its oracle says that it will train with."""

    method: Method
    hyperparameters: dict[str, Any] | None
    peak_bytes: float


def build_job(config: Config, folder: Path) -> Job:
    """Nothing is written to `folder`."""
    game = build_game(config)
    oracle = _build_oracle(config, folder) if "oracle" in config else "exact"
    method: Method
    if config["method"] == "omd":
        method = MirrorDescent(game, config["learning_rate"])
    elif config["method"] == "fp":
        method = FictitiousPlay(game, oracle, config["seed"])
    else:
        solver = make_solver(config["solver"]["name"], **_options(config["solver"]))
        simulator = make_simulator(config["simulator"]["name"], **_options(config["simulator"]))
        method = EGTA(game, oracle, solver, simulator, config["seed"])
    needed = method.require_room(config["iterations"], config["tolerance"])
    describe = getattr(oracle, "hyperparameters_for", None)
    if config["reference"]:
        method.reference = reference_equilibrium(game).mean_field.states
    return Job(method, describe and describe(game), needed)
