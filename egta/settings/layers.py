"""Layers of settings, as written in a config file or on the command line."""

import json
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

from annotated_types import Ge
from typing_extensions import TypedDict  # pydantic needs this one before Python 3.12

from egta.migration import FORMAT_VERSION, migrate_config
from egta.settings.objects import is_object_name
from mfg_envs.games.catalog import GAMES
from mfg_envs.names import fold, lookup, parameters, plugin_name, spells
from mfg_envs.tabular.grid import is_map_file
from mfg_envs.validation import InputError, brief, read_text, validate

MAX_DEPTH = 16
_TOO_DEEP = f"settings may be nested {MAX_DEPTH} deep at most"
# The end of a dotted key that is too long, on which tomllib would spend quadratic time.
_LONG_KEY = re.compile(rf"""(?:\.[ \t]*+[\w"'-]++[ \t]*+){{{MAX_DEPTH}}}[=\]]""")


def require_shallow(value: object, depth: int = 0) -> None:
    if depth > MAX_DEPTH:
        raise InputError(_TOO_DEEP)
    if isinstance(value, dict | list | tuple):
        for entry in value.values() if isinstance(value, dict) else value:
            require_shallow(entry, depth + 1)


def _unique(pairs: list[tuple[str, object]]) -> dict[str, object]:
    table: dict[str, object] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {brief(key)} is given twice")
        table[key] = value
    return table


def parse_json(text: str) -> Any:
    """JSON, in which no table may have a key twice."""
    return json.loads(text, object_pairs_hook=_unique)


def _parse(text: str, is_json: bool = False) -> Any:
    """Parse TOML or JSON. Deep nesting raises `InputError`, and bad syntax another `ValueError`."""
    if _LONG_KEY.search(text):
        raise InputError(_TOO_DEEP)
    try:
        parsed = parse_json(text) if is_json else tomllib.loads(text)
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    require_shallow(parsed)
    return parsed


def parse_value(text: str) -> object:
    """A value typed on the command line: TOML if it is that, else a number, else the text."""
    word = text.strip()
    if word.lower() in ("true", "false"):
        return word.lower() == "true"
    if "'" not in word and '"' not in word:  # a list may be written (2, 3)
        word = word.replace("(", "[").replace(")", "]")
    try:
        parsed = _parse(f"v = {word}")
        if len(parsed) == 1 and isinstance(parsed["v"], int | float | str | list | dict):
            return parsed["v"]
    except InputError:
        raise
    except ValueError:
        pass
    try:
        return int(word) if word.isdecimal() else float(word)
    except ValueError:
        return text


def read_table(path: Path) -> dict[str, Any]:
    """The contents of a TOML or JSON file."""
    text = read_text(path)
    if not text.strip():
        raise InputError(f"{path} is empty")
    is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    try:
        table = _parse(text, is_json)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except ValueError as error:
        fault = "damaged or not valid JSON" if is_json else "not valid TOML"
        raise InputError(f"{path} is {fault}: {str(error)[:200]}{_quote(error, text)}") from None
    if not isinstance(table, dict):
        raise InputError(f"{path} is damaged: it should hold a table of settings")
    return table


def _quote(error: ValueError, text: str) -> str:
    """The line of `text` that a parser's error names, if any."""
    place = re.search(r"line (\d+),? column", str(error))
    if place is None:
        return ""
    line = text.split("\n")[int(place[1]) - 1].rstrip("\r")
    return f", in {brief(line)}"


COMPONENTS = ("game", "oracle", "solver", "simulator", "loop")
METHOD_SCALARS = ("learning_rate", "temperature", "alpha", "starts", "initial")  # of some methods
_SCALARS = ("method", "iterations", "seed", "tolerance", *METHOD_SCALARS, "reference", "start")
SHORTCUTS = ("size", "horizon")  # options of the game that may stand alone
SETTINGS = (*COMPONENTS, *SHORTCUTS, *_SCALARS, "out")
# What config.json records beside the settings.
_RECORDS = (
    *("format_version", "versions", "run_id"),
    *("no_effect", "hyperparameters", "hyperparameter_changes"),
)
PATH_OPTIONS = ("map", "out", "save-dir", "tensorboard-log")


class Change(TypedDict):
    """The hyperparameters in which one best response differed from its population's last."""

    iteration: int
    population: int
    values: dict[str, Any]


@dataclass
class Layer:
    """Settings from one source. A later layer wins over an earlier one.

    Attributes:
        values: scalars, and for each component a table of its `name` and options.
        resolved: whether it is a run's config.json, which spells out every default.
        hyperparameters: the oracle's hyperparameters, as a config.json records them.
        no_effect: the settings that had no effect on the recorded run.
        hyperparameter_changes: an entry for each later best response that trained differently.
    """

    values: dict[str, Any] = field(default_factory=dict)
    resolved: bool = False
    hyperparameters: dict[str, Any] | None = None
    no_effect: list[str] = field(default_factory=list)
    hyperparameter_changes: list[Change] = field(default_factory=list)


def make_layer(entries: Iterable[tuple[str, object]], base: Path = Path()) -> Layer:
    """A layer from (key, value) pairs. Keys may be dotted, and paths are relative to `base`."""
    values: dict[str, Any] = {}
    for key, value in entries:
        first, *rest = key.split(".")
        require_shallow(value, len(rest))
        head = lookup(first, SETTINGS, "setting", _misplaced_hint(first))
        if head not in COMPONENTS and (rest or isinstance(value, dict)):
            raise InputError(f"{head} is a single value, and has no options")
        path = ["game", head] if head in SHORTCUTS else [head, *rest]
        _put(values, path, value, base)
    return Layer(values)


def _misplaced_hint(key: str) -> str:
    if any(spells(key, parameters(factory)) for factory in GAMES.values()):
        return f"It is an option of a game: write game.{key}."
    if fold(key) in ("steps", "total-timesteps", "n-envs"):
        return f"Did you mean 'oracle.{'n_envs' if fold(key) == 'n-envs' else 'steps'}'?"
    return ""


def _require_no_escapes(key: str, value: str) -> None:
    """Refuse a Windows path whose backslashes were read as escapes. A map's text is not a path."""
    is_drawing = fold(key) == "map" and not re.search(r"\.[ac-rt-z]\w{1,3}$", value, re.IGNORECASE)
    if not is_drawing and re.search(r"[\b\t\n\f\r]", value.strip(" ")):
        raise InputError(
            f"{key} = {brief(value)} has a control character. In double quotes a backslash begins "
            "an escape, such as \\r or \\t: write a path with / or in single quotes"
        )


def _put(values: dict[str, Any], path: list[str], value: object, base: Path) -> None:
    if isinstance(value, Mapping) and (value or len(path) == 1):
        for key, entry in value.items():
            _put(values, [*path, key], entry, base)
        return
    if path[0] in COMPONENTS and (len(path) == 1 or fold(path[1]) == "name"):
        path = [path[0], "name"]
        if not isinstance(value, str):
            raise InputError(f"{path[0]} must be a name, or a table with a name, not {value!r}")
    value = _storable(value)
    if (fold(path[-1]) in PATH_OPTIONS or path == ["start"]) and isinstance(value, str):
        _require_no_escapes(path[-1], value)
    if path == ["start"] and isinstance(value, str) and not is_object_name(value):
        value = str(_find(base, value).resolve())
    if [fold(part) for part in path] == ["game", "map"] and isinstance(value, str):
        value = str(_find(base, value)) if is_map_file(value) else value
    table = values
    for part in path[:-1]:
        table = table.setdefault(part, {})
        if not isinstance(table, dict):
            raise InputError(f"{'.'.join(path)}: {part} is a single value, and has no options")
    earlier = table.setdefault(path[-1], value)
    if earlier is not value and earlier != value:
        raise InputError(f"{'.'.join(path)} is given twice, as {brief(earlier)} and {brief(value)}")


def _storable(value: object) -> object:
    """A class or a function as its name, and a path as text, since config.json must hold them."""
    if isinstance(value, list | tuple):
        return [_storable(entry) for entry in value]
    return str(value) if isinstance(value, Path) else plugin_name(value) or value


def _find(base: Path, name: str) -> Path:
    """A path written on Windows is found on any system."""
    return base / name if os.path.exists(base / name) else base / name.replace("\\", "/")  # noqa: PTH110


def assignment_layer(text: str) -> Layer:
    """The layer of a flag such as `--set oracle.steps=5e4`."""
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--set takes KEY=VALUE, such as oracle.steps=50000, not {text!r}")
    return make_layer([(key.strip(), parse_value(value))])


def file_layer(path: Path, table: dict[str, Any] | None = None) -> Layer:
    """The layer of a config file, or of a run's config.json, whose `table` may have been read."""
    table = read_table(path) if table is None else table
    try:
        version = table.get("format_version", FORMAT_VERSION)
        if validate(version, Annotated[int, Ge(1)], "format_version") > FORMAT_VERSION:
            raise InputError(
                f"it has the newer format version {version}; this mfg-egta reads up to "
                f"{FORMAT_VERSION}. Upgrade mfg-egta to open it"
            )
        table = migrate_config(table, version)
        if any(fold(key) == "sweep" for key in table):
            raise InputError("it has a [sweep] table: run it with `mfg-egta sweep`")
        if "hyperparameters" in table and "format_version" not in table:
            raise InputError("hyperparameters is only a run's record: set them under [oracle]")
        layer = make_layer(((k, v) for k, v in table.items() if k not in _RECORDS), path.parent)
        layer.resolved = "format_version" in table
        for key in table.keys() & _RECORDS & Layer.__annotations__.keys():
            setattr(layer, key, validate(table[key], Layer.__annotations__[key], key))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return layer
