"""The one migration: it turns what an older format stored into what today's would hold.

It runs when a file is read, and rewrites nothing. A resumed run keeps its older files beside new
ones, so arrays are migrated by what they lack, whatever version config.json states.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from egta.history import Row
from mfg_envs import InputError, make_game
from mfg_envs.kinds import layout_of, read_game

Arrays = dict[str, np.ndarray]

FORMAT_VERSION = 5

_GAMES_OF_FORMAT_1 = ("beach-bar-1d", "beach-bar-2d", "chasing")
_LARGEST_BUDGET = 200_000
# Our classes that a stored policy or a recorded hyperparameter may name, and where they are now.
_MOVED_CLASSES = {"oracles.deep.extractor:": "oracles.deep.networks:"}


def _renamed(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _renamed(entry) for key, entry in value.items()}
    for old, new in _MOVED_CLASSES.items() if isinstance(value, str) else ():
        value = value.replace(old, new)
    return value


def migrate_config(table: dict[str, Any], version: int) -> dict[str, Any]:
    """Migrate a config.json. Options that it lacks get today's defaults when it is resolved."""
    if version == FORMAT_VERSION:
        return table
    table = _renamed(table)
    table.pop("checksums", None)
    if version == 1 and table.get("method") == "egta":
        table.setdefault("loop", {"name": "paper"})  # the only one, and its weights fit no other
    game, loop, solver, oracle, recorded = (
        part if isinstance(part := table.get(key), dict) else {}
        for key in ("game", "loop", "solver", "oracle", "hyperparameters")
    )
    loop.pop("accurate", None)
    if "secant_steps" in solver:  # an object, which recorded what two defaults had turned into
        solver["steps"] = solver["steps"] if solver["steps"] == solver["secant_steps"] else None
        solver.pop("form", None)
    if "centre_rewards" in oracle:  # an SB3Oracle
        oracle.pop("recipe", None)
        oracle.pop("budget", None)
        sizes: list[Any] = [oracle.get("steps"), oracle.get("n_envs") or 1, game.get("horizon")]
        if version < 3 and all(isinstance(size, int) for size in sizes):
            oracle["steps"] = max(sizes[0], sizes[1] * sizes[2])  # so that an episode ends
        # Format 3 recorded those of the largest budget, and those of mirrored sampling apart.
        recorded |= recorded.pop("mirrored_sampling", {})
        if table.get("method") == "self-play" and "ent_coef" not in oracle:
            recorded.pop("ent_coef", None)  # it was that of a best response
        if recorded:
            steps = oracle.get("steps")
            recorded.setdefault("steps", _LARGEST_BUDGET if isinstance(steps, str) else steps)
    return table


def migrate_strategies(arrays: Arrays) -> Arrays:
    """Migrate the strategies in any of a run's files."""
    naming = [key for key in arrays if key.endswith(("/class", "/policy/settings"))]
    texts = {key: str(arrays[key]) for key in naming if arrays[key].dtype.kind == "U"}
    return arrays | {key: np.array(text) for key, text in _renamed(texts).items()}


def migrate_solution(arrays: Arrays, game: dict[str, Any]) -> Arrays:
    """Migrate an equilibrium.npz. `game` is the config's table."""
    kind = "tabular" if "policy" in arrays else "env" if "playing" in arrays else "particle"
    missing = dict.fromkeys(("outcome_names", "outcomes", "earlier_outcomes"), np.zeros(0))
    missing["kind"] = np.array(kind)
    if "spaces/sizes" in arrays:
        missing["spaces/signals"] = np.array(0)
    if "moves" not in arrays and game.get("name") in _GAMES_OF_FORMAT_1:
        with suppress(InputError):  # format 1 kept only the walls, so the game is built again
            layout = layout_of(read_game(make_game(**game)), None)
            missing |= layout.arrays() if layout.walls.shape == arrays["walls"].shape else {}
    return missing | arrays


def migrate_state(arrays: Arrays, last: Row, solver: object) -> Arrays:
    """Migrate a checkpoint's state. `last` is its row, and `solver` the meta-solver's name."""
    populations = len(last["regrets"])
    missing = {
        # Before format 4, only the oracle's steps were counted.
        "simulator_steps": last.get("simulator_steps", last["env_steps"]),
        "budget": np.zeros(populations, dtype=np.int64),
        "last_weights": np.full(populations, np.nan),
        "thorough": False,
        "is_exact": arrays.get("solver/smoothing", 0) > 0,
    }
    if solver in ("surrogate-rd", "<surrogate-rd>"):
        missing |= {"solver/descent": [False, False], "solver/idle": 0, "solver/smoothing": 0}
        missing["solver/solves"] = last["iteration"]
    for i in range(populations):
        if "simulator_steps" not in arrays and f"oracle/{i}/replies" in arrays:
            missing[f"oracle/{i}/network/rounds"] = arrays[f"oracle/{i}/replies"]
    return {key: np.array(value) for key, value in missing.items()} | arrays
