"""From a sweep file to its cells."""

import hashlib
import itertools
import json
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from egta.runs.folder import RunFolder
from egta.settings.config import Config, flatten, resolve
from egta.settings.layers import (
    COMPONENTS,
    GAME_SHORTCUTS,
    Layer,
    make_layer,
    read_table,
    table_layer,
)
from mfg_envs.checks import InputError
from mfg_envs.names import fold

MAX_CELLS = 10_000


@dataclass
class Cell:
    """One run of a sweep. `values` are its entries of the [sweep] table."""

    values: dict[str, Any]
    config: Config
    folder: RunFolder
    error: str | None = None


def _axes(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    for key, values in table.items():
        if isinstance(values, dict):  # a dotted key without quotes
            yield from _axes(values, f"{prefix}{key}.")
        elif isinstance(values, list) and values:
            yield prefix + key, values
        else:
            raise InputError(f"[sweep] {prefix}{key} must be a list of values, not {values!r}")


def _clean(key: str, value: Any, config: Config) -> tuple[str, Any]:
    """An entry as the resolved config spells it, so that respelling it makes no new cell."""
    shortcut = fold(key) in GAME_SHORTCUTS
    for name, resolved in flatten(config).items():
        if fold(name) == fold(f"game.{key}" if shortcut else key):
            as_given = isinstance(value, dict) or name == "game.map"
            return name.removeprefix("game.") if shortcut else name, value if as_given else resolved
    whole = isinstance(value, float) and value.is_integer()
    return key.lower().replace("-", "_"), int(value) if whole else value


def _folder_name(values: dict[str, Any]) -> str:
    """Readable, safe in any shell and file system, and different for different values."""
    text = "_".join(f"{key}={values[key]}" for key in sorted(values))
    safe = re.sub(r"[^a-z0-9.=_-]+", "-", text.lower())[:100].rstrip(".")
    return safe if safe == text else f"{safe}_{hashlib.sha256(text.encode()).hexdigest()[:8]}"


def read_cells(path: Path, overrides: list[Layer], out: Path) -> list[Cell]:
    """Every cell of the sweep file, resolved. `overrides` win, and may thereby merge cells."""
    table = read_table(path)
    found = [table.pop(key) for key in list(table) if fold(key) == "sweep"]
    if len(found) != 1 or not isinstance(found[0], dict) or not (axes := dict(_axes(found[0]))):
        raise InputError(f"{path} needs one [sweep] table of lists, such as seed = [0, 1, 2]")
    if "out" in map(fold, axes):
        raise InputError("[sweep] cannot vary out: each cell gets its own folder")
    if (count := math.prod(map(len, axes.values()))) > MAX_CELLS:
        raise InputError(f"the sweep has {count:,} cells; the limit is {MAX_CELLS:,}")
    base, flagged = table_layer(table, path), any(layer.values for layer in overrides)
    grid = [list(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    layers = [make_layer(entries, path.parent) for entries in grid]
    swept = {
        kind: list({layer.values.get(kind, {}).get("name") for layer in layers} - {None})
        for kind in COMPONENTS
    }
    cells: dict[str, Cell] = {}
    for entries, layer in zip(grid, layers, strict=True):
        config = resolve([base, layer, *overrides], alternatives=swept)
        values = dict(_clean(key, value, config) for key, value in entries)
        if (name := _folder_name(values)) in cells and not flagged:
            raise InputError(f"[sweep] gives {json.dumps(values)} twice")
        cells[name] = Cell(values, config, RunFolder(out / name))
    return list(cells.values())
