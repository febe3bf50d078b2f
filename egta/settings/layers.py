"""Layers of settings, as written in a config file or on the command line."""

import json
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mfg_envs.checks import InputError
from mfg_envs.floor_plan import is_map_file
from mfg_envs.names import fold, lookup
from mfg_envs.text_files import read_text

FORMAT_VERSION = 1

COMPONENTS = ("game", "oracle", "solver", "simulator")
SCALARS = ("method", "iterations", "seed", "tolerance", "learning_rate", "reference", "out")
GAME_SHORTCUTS = ("size", "horizon")


@dataclass
class Layer:
    """Settings from one source. A later layer wins over an earlier one.

    Attributes:
        values: scalars, and for each component a table of its `name` and options.
        resolved: whether it is a run's config.json, which spells out every default.
    """

    values: dict[str, Any] = field(default_factory=dict)
    resolved: bool = False


def parse_value(text: str) -> Any:
    """A value typed on the command line: TOML if it is that, else a number, else the text."""
    word = text.strip()
    try:
        parsed = tomllib.loads(f"v = {word.lower() if word.lower() in ('true', 'false') else word}")
        if len(parsed) == 1 and isinstance(parsed["v"], int | float | str | list | dict):
            return parsed["v"]
    except tomllib.TOMLDecodeError:
        pass
    try:
        return int(word) if word.isdecimal() else float(word)
    except ValueError:
        return text


def make_layer(entries: Iterable[tuple[str, Any]], base: Path = Path()) -> Layer:
    """A layer from (key, value) pairs. Keys may be dotted; a map's path is relative to `base`."""
    values: dict[str, Any] = {}
    for key, value in entries:
        first, *rest = key.split(".")
        head = lookup(first, (*COMPONENTS, *GAME_SHORTCUTS, *SCALARS), "setting")
        if head not in COMPONENTS and (rest or isinstance(value, dict)):
            raise InputError(f"{head} is a single value, and has no options")
        path = ["game", head] if head in GAME_SHORTCUTS else [head, *rest]
        _put(values, path, value, base)
    return Layer(values)


def _put(values: dict[str, Any], path: list[str], value: Any, base: Path) -> None:
    if isinstance(value, Mapping) and (value or len(path) == 1):
        for key, entry in value.items():
            _put(values, [*path, key], entry, base)
        return
    if path[0] in COMPONENTS and (len(path) == 1 or fold(path[1]) == "name"):
        path = [path[0], "name"]
        if not isinstance(value, str):
            raise InputError(f"{path[0]} must be a name, or a table with a name, not {value!r}")
    if [fold(part) for part in path] == ["game", "map"] and isinstance(value, str):
        value = str(base / value) if is_map_file(value) else value
    table = values
    for part in path[:-1]:
        if not isinstance(table := table.setdefault(part, {}), dict):
            raise InputError(f"{'.'.join(path)}: {part} is a single value, and has no options")
    if table.setdefault(path[-1], value) is not value and table[path[-1]] != value:
        raise InputError(f"{'.'.join(path)} is given twice, as {table[path[-1]]!r} and {value!r}")


def parse_assignment(text: str) -> tuple[str, Any]:
    """`oracle.steps=5e4` as a key and a value."""
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--set takes KEY=VALUE, such as oracle.steps=50000, not {text!r}")
    return key.strip(), parse_value(value)


def read_table(path: Path) -> dict[str, Any]:
    """The contents of a TOML or JSON file."""
    # Text pasted from a web page has no-break spaces around its equals signs.
    text = re.sub(r"\xa0*=\xa0+|\xa0+=", "=", read_text(path))
    if not text.strip():
        raise InputError(f"{path} is empty")
    is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    try:
        table = json.loads(text) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        fault = "damaged or not valid JSON" if is_json else "not valid TOML"
        raise InputError(f"{path} is {fault}: {error}") from None
    if not isinstance(table, dict):
        raise InputError(f"{path} is damaged: it should hold a table of settings")
    return table


def table_layer(table: dict[str, Any], path: Path) -> Layer:
    """The layer of a config file, or of a run's config.json."""
    facts = {fold(key): table[key] for key in table if fold(key) in ("format-version", "versions")}
    version = facts.get("format-version", FORMAT_VERSION)
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path} is damaged: its format_version is {version!r}")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has the newer format version {version}; this mfg-egta reads up to "
            f"{FORMAT_VERSION}. Upgrade mfg-egta to open it"
        )
    if any(fold(key) == "sweep" for key in table):
        raise InputError(f"{path} has a [sweep] table: run it with `mfg-egta sweep`")
    try:
        layer = make_layer(((k, v) for k, v in table.items() if fold(k) not in facts), path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return Layer(layer.values, resolved="format-version" in facts)
