"""The files of a run folder, and reading them. The package's docstring gives the format."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from importlib import metadata
from itertools import chain, pairwise
from pathlib import Path
from platform import python_version
from typing import Any

import numpy as np

from egta.empirical.base import AnyStrategy, from_arrays, to_arrays
from egta.history import Added, Row, is_worse
from egta.kinds import KINDS
from egta.kinds.base import Mixtures, Profile
from egta.migration import FORMAT_VERSION, migrate_solution, migrate_state, migrate_strategies
from egta.result import Result, RunData, constant
from egta.runs.storage import damaged, read_arrays, write_arrays, write_bytes
from egta.settings.config import Config, game_named
from egta.settings.layers import Layer, file_layer, parse_json, read_table
from egta.settings.objects import is_object_name
from mfg_envs.kinds import AnyGame, kind_of, read_game
from mfg_envs.names import is_plugin, untrusted
from mfg_envs.validation import InputError, read_text, validated
from oracles.policies import PolicyStrategy

Run = Result | str | os.PathLike[str]

_PACKAGES = (
    *("mfg-egta", "numpy", "scipy", "gymnasium", "torch"),
    *("stable-baselines3", "sb3-contrib", "tensorboard"),
)
_ROW_KEYS = ("iteration", "regret", "utility_queries", "env_steps", "seconds")
_CONFIG_KEYS = {"method": str, "iterations": int, "seed": int, "game": dict}


def version_of(package: str) -> str | None:
    """Return a package's version, or None if it is not installed."""
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


class RunFolder:
    """The paths within a run folder. With `trust`, the user's code that it names may be run."""

    game: AnyGame | None = None  # if it is at hand, its results use it, and not the one named

    def __init__(self, path: str | os.PathLike[str], trust: bool = True) -> None:
        self.path = Path(path)
        self.trust = trust
        self.config = self.path / "config.json"
        self.history = self.path / "history.jsonl"
        self.equilibrium = self.path / "equilibrium.npz"
        self.report = self.path / "report.html"
        self.checkpoint = self.path / "checkpoint"
        self.reference = self.checkpoint / "reference.npz"
        self.best = self.checkpoint / "best.npz"
        self.tensorboard = self.path / "tensorboard"
        self._kept: dict[Path, dict[str, np.ndarray]] = {}  # files that a profile holds anyway

    def state(self, iteration: int) -> Path:
        """What resuming after `iteration` needs. Only the last one is kept."""
        return self.checkpoint / f"state-{iteration:06d}.npz"

    def strategies(self, iteration: int) -> Path:
        """The strategies that joined at `iteration`, if any did."""
        return self.checkpoint / f"strategies-{iteration:06d}.npz"

    def steps(self, iteration: int) -> Path:
        """The env steps that an `EnvGame`'s run stored in `iteration`, if it stored any."""
        return self.checkpoint / f"steps-{iteration:06d}.npz"

    def occupied(self) -> list[Path]:
        """The existing files that a new run would overwrite."""
        paths = (self.config, self.history, self.equilibrium, self.report, self.checkpoint)
        return [path for path in (*paths, self.tensorboard) if path.exists()]

    @cached_property
    def run_id(self) -> str:
        """The id that config.json and each .npz file of the run share. It may be empty."""
        return read_table(self.config).get("run_id", "")

    def write_config(self, config: Config, **records: object) -> None:
        """Save a resolved config, the packages' versions, and each record that is not empty."""
        if not self.has_iterations() and not (self.config.exists() and self.run_id):
            settings = json.dumps({**config, "iterations": None}, sort_keys=True)
            self.run_id = hashlib.sha256(settings.encode()).hexdigest()[:16]
        versions = {"python": python_version(), **{name: version_of(name) for name in _PACKAGES}}
        records |= {"run_id": self.run_id, "versions": versions}
        table = {"format_version": FORMAT_VERSION, **config}
        table |= {key: value for key, value in records.items() if value}
        write_bytes(self.config, json.dumps(table, indent=2).encode() + b"\n")

    def write_arrays(self, path: Path, arrays: Mapping[str, Any], compress: bool = False) -> None:
        write_arrays(path, {**arrays, "run_id": self.run_id}, compress)

    def read_arrays(self, path: Path, required: tuple[str, ...] = ()) -> dict[str, np.ndarray]:
        """Read an .npz file. If its run id is not config.json's, other files decide the fault."""
        arrays = read_arrays(path, required)
        found = _pop_run_id(arrays)
        if found == self.run_id:
            return migrate_strategies(arrays)
        others = {self.equilibrium, *self.checkpoint.glob("state-*.npz")} - {path}
        is_outvoted = any(_pop_run_id(read_arrays(other)) == self.run_id for other in others)
        raise damaged(path if is_outvoted else self.config, "it belongs to another run")

    def require_run(self) -> None:
        if not self.config.is_file():
            fault = "it has no config.json" if self.path.exists() else "it does not exist"
            raise InputError(f"{self.path} is not a run folder: {fault}")

    def read_config(self) -> Layer:
        """The saved config. Reading it imports nothing that it names."""
        self.require_run()
        table = read_table(self.config)
        self.run_id = table.get("run_id", "")
        layer = file_layer(self.config, table)
        if not layer.resolved:
            raise damaged(self.config, "it has no format_version")
        for key, kind in _CONFIG_KEYS.items():
            if not isinstance(layer.values.get(key), kind):
                raise damaged(self.config, f"its {key} is missing or of the wrong kind")
        return layer

    def has_iterations(self) -> bool:
        """Whether iteration 0 was saved."""
        return self.equilibrium.exists() or len(self._history_lines()) > 1

    def _history_lines(self) -> list[str]:
        if not self.history.is_file():
            return []
        text = read_text(self.history, max_bytes=2 * self.history.stat().st_size + 2**24)
        return [line for line in text.split("\n") if line.strip()]

    def read_history(self, last: int) -> list[Row]:
        """Rows 0 to `last`. Later rows belong to an iteration that was cut short."""
        lines = self._history_lines()
        if len(lines) <= last:
            raise damaged(self.history, f"it has {len(lines)} rows, but the run has {last + 1}")
        rows = []
        for iteration, line in enumerate(lines[: last + 1]):
            try:
                row = parse_json(line)
                is_valid = all(isinstance(row[key], int | float) for key in _ROW_KEYS)
            except (ValueError, KeyError, TypeError, RecursionError):
                is_valid = False
            if not is_valid or row["iteration"] != iteration:
                raise damaged(self.history, f"line {iteration + 1} is not iteration {iteration}")
            rows.append(row)
        return rows

    def write_added(self, iteration: int, added: Added) -> None:
        arrays = {} if added.mixture is None else {"mixture": added.mixture}
        for population, strategies in added.strategies.items():
            for k, strategy in enumerate(strategies):
                arrays |= to_arrays(_strategy_name(population, k), strategy)
        self.write_arrays(self.strategies(iteration), arrays)

    def read_added(self, history: list[Row], keep: bool = False) -> Iterator[Added]:
        """Yield the strategies that each iteration added. A file read with `keep` is read once."""
        uniform: Row = {"strategies": [1] * len(history[0].get("strategies", ()))}
        for before, row in pairwise([uniform, *history]):
            sizes = zip(before.get("strategies", ()), row.get("strategies", ()), strict=False)
            grown = {i: new - old for i, (old, new) in enumerate(sizes) if new > old}
            if grown:
                path = self.strategies(row["iteration"])
                arrays = self._kept.get(path) or self.read_arrays(path)
                if keep:
                    self._kept[path] = arrays
                try:
                    strategies = {
                        i: [from_arrays(_strategy_name(i, k), arrays) for k in range(count)]
                        for i, count in grown.items()
                    }
                except (KeyError, ValueError):
                    raise damaged(path, "it lacks a strategy that the history counts") from None
                for strategy in chain(*strategies.values()):
                    if isinstance(strategy, PolicyStrategy):
                        strategy.trust = self.trust
                yield Added(strategies, arrays.get("mixture"))

    def read_strategies(
        self, history: list[Row], first: list[Any], keep: bool = False
    ) -> list[list[AnyStrategy]]:
        """Each population's set, which begins with its entry of `first`."""
        strategies = [[uniform] if "strategies" in history[0] else [] for uniform in first]
        for added in self.read_added(history, keep):
            for population, joined in added.strategies.items():
                strategies[population] += joined
        return strategies

    def read_mixtures(self, history: list[Row], first: list[Any]) -> Mixtures:
        """Each population's set, and its weights in the last row."""
        shares = history[-1].get("weights", [])
        strategies = self.read_strategies(history, first, keep=True)
        if list(map(len, shares)) != list(map(len, strategies)):
            raise damaged(self.history, "its last weights do not match the strategies")
        return list(zip(strategies, map(np.array, shares), strict=True))

    def read_state(self, row: Row, or_later: bool = False) -> dict[str, np.ndarray]:
        """The state of the iteration of `row`, `or_later` the last one, if the run has gone on."""
        paths = self.checkpoint.glob("state-*.npz") if or_later else ()
        arrays = self.read_arrays(max([self.state(row["iteration"]), *paths]))
        return migrate_state(arrays, row, self.read_config().values.get("solver", {}).get("name"))

    def read_steps(self, history: list[Row]) -> dict[str, np.ndarray]:
        """The stored steps of all iterations, as entries of a state."""
        sizes = pairwise([0, *(row.get("stored_steps", 0) for row in history)])
        files = [self.read_arrays(self.steps(k)) for k, (old, new) in enumerate(sizes) if new > old]
        return {f"steps/{key}": batch for arrays in files for key, batch in arrays.items()}

    def write_solution(self, path: Path, result: Result) -> None:
        """Replace best.npz, or equilibrium.npz, which commits the iteration of `result`."""
        profile = result._run_data.profile
        kind = kind_of(result._run_data.load_game()).name
        figures = {"kind": kind, "iteration": result.iteration, "regret": result.regret}
        self.write_arrays(path, {**profile.arrays(), **figures, **profile.shared_arrays()})


def _pop_run_id(arrays: dict[str, np.ndarray]) -> str:
    return str(arrays.pop("run_id", ""))


def _strategy_name(population: int, k: int) -> str:
    return f"{population}.{k}" if k else str(population)


def find_runs(path: Path) -> list[Path]:
    """`path` if it is a run, else all runs below it, however deep."""
    if RunFolder(path).config.exists():
        return [path]
    found = sorted(file.parent for file in path.rglob("equilibrium.npz"))
    links = [child for child in sorted(path.glob("*/")) if child.is_symlink()]
    found += [link for link in links if RunFolder(link).equilibrium.exists()]
    return found or [path]


@validated
def load_run(
    path: str | os.PathLike[str], *, game: AnyGame | None = None, trust: bool = False
) -> Result:
    """Open a run folder, finished or not. Nothing is unpickled.

    Where regret is exact, the result is the iteration with the least, except for a master policy.

    Args:
        game: the game that was solved, if `egta.train` was given it as an object. `egta.rollout`
            needs it, and `act` and `agent` may. It implies `trust`.
        trust: let the result import and call the code that the folder names, when it needs a game
            or a policy's class. Otherwise it uses only this package's, SB3's and torch's classes.
    """
    folder = RunFolder(path, trust or game is not None)
    folder.game = game
    saved = folder.read_config()
    if not folder.has_iterations():
        raise InputError(f"{folder.path} has no iteration yet: carry on with `mfg-egta resume`")
    result = load_best(folder, saved)
    if game is not None:
        result._checked_game()
    return result


def as_result(run: Run) -> Result:
    """A result, opened from its folder if need be."""
    if not isinstance(run, Result | str | os.PathLike):
        raise InputError(f"expected a Result or a run folder, not {type(run).__name__}")
    return run if isinstance(run, Result) else load_run(run)


def load_best(folder: RunFolder, saved: Layer, history: list[Row] | None = None) -> Result:
    """The best stored iteration, for a caller who has the config, and perhaps the history."""
    last = load_iteration(folder, saved, folder.equilibrium, history)
    if not folder.best.exists():
        return last
    arrays = folder.read_arrays(folder.best, ("iteration",))
    earlier = last.history[: last.iteration]  # a run that goes on may have kept a later one since
    if any(is_worse(last._row, row) for row in earlier if row["iteration"] == arrays["iteration"]):
        return load_iteration(folder, saved, folder.best, last.history)
    return last


def load_iteration(
    folder: RunFolder, saved: Layer, path: Path, history: list[Row] | None = None
) -> Result:
    """The iteration whose solution is in the file `path`."""
    arrays = folder.read_arrays(path, ("iteration", "walls"))
    mismatch = damaged(path, "its arrays do not fit together")
    # An outcome that is a mean is NaN once all players have finished.
    numbers = (a for key, a in arrays.items() if a.dtype.kind == "f" and "outcomes" not in key)
    is_finite = all(np.isfinite(a).all() for a in numbers)
    last = arrays["iteration"]
    if not is_finite or (arrays["walls"].ndim, last.shape, last.dtype.kind) != (2, (), "i"):
        raise mismatch
    history = history or folder.read_history(int(last))
    rows = history[: last + 1]
    regrets = rows[-1]["regret"], rows[-1].get("regret_before_judge")
    if "regret" in arrays and arrays["regret"].tolist() not in regrets:
        raise damaged(folder.history, f"its regret at iteration {last} is not that of this run")
    try:
        arrays = migrate_solution(arrays, saved.values["game"])
        read = KINDS[str(arrays["kind"])].profile.from_arrays
        profile = read(arrays, partial(folder.read_mixtures, rows)).with_outcomes(arrays)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, IndexError):
        raise mismatch from None
    named_game = partial(_named_game, saved, folder.trust, profile, rows)
    run_data = RunData(
        folder.path.resolve().name,
        load_profile=constant(profile),
        load_game=named_game if folder.game is None else constant(folder.game),
        earlier_outcomes=list(map(constant, profile.earlier_outcomes)),
        load_strategies=partial(folder.read_strategies, rows, [None] * len(profile.policy)),
        load_memory=partial(folder.read_state, history[-1], or_later=True),
        tolerance=saved.values.get("tolerance"),
        folder=folder.path.resolve(),
        settings=saved.values,
        hyperparameters=saved.hyperparameters or {},
        no_effect=saved.no_effect,
    )
    return Result(history, run_data, len(rows) - 1)


def _named_game(saved: Layer, trust: bool, profile: Profile, history: list[Row]) -> AnyGame:
    """Build the game that a run's config names. Its module may have been edited since."""
    name = saved.values["game"].get("name")
    if is_plugin(name) and not is_object_name(name) and not trust:
        raise untrusted(name)
    game = game_named(saved.values["game"])
    profile.require_same_game(read_game(game), history)
    return game
