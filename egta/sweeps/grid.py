"""From a sweep file to its cells."""

import hashlib
import itertools
import json
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from egta.baselines import settings_of
from egta.result import Result
from egta.runs.folder import RunFolder
from egta.settings.config import Config, flatten, oracle_option_hint, resolve
from egta.settings.layers import (
    COMPONENTS,
    GAME_SHORTCUTS,
    Layer,
    make_layer,
    read_table,
    table_layer,
)
from mfg_envs.names import fold
from mfg_envs.validation import InputError

MAX_CELLS = 10_000


@dataclass
class Cell:
    """One run of a sweep. `values` are its entries of the [sweep] table."""

    values: dict[str, object]
    config: Config
    folder: RunFolder
    error: str | None = None
    peak_bytes: float = 0
    unused_settings: list[str] = field(default_factory=list)
    result: Result | None = None


def _axes(table: dict[str, object], prefix: str = "") -> Iterator[tuple[str, list[object]]]:
    for key, values in table.items():
        if isinstance(values, dict):  # a dotted key without quotes
            yield from _axes(values, f"{prefix}{key}.")
        elif isinstance(values, list) and values:
            yield prefix + key, values
        else:
            raise InputError(f"[sweep] {prefix}{key} must be a list of values, not {values!r}")


def _clean(key: str, value: object, config: Config) -> tuple[str, object]:
    """An entry as the resolved config spells it, so that respelling it makes no new cell."""
    shortcut = fold(key) in GAME_SHORTCUTS
    for name, resolved in flatten(config).items():
        if fold(name) == fold(f"game.{key}" if shortcut else key):
            as_given = isinstance(value, dict) or name == "game.map"
            return name.removeprefix("game.") if shortcut else name, value if as_given else resolved
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return key.lower().replace("-", "_"), value


def _folder_name(values: dict[str, object]) -> str:
    """A name that is readable, safe in any shell or file system, and unique to the values."""
    text = "_".join(f"{key}={values[key]}" for key in sorted(values))
    safe = re.sub(r"[^a-z0-9.=_-]+", "-", text.lower())[:100].rstrip(".")
    return safe if safe == text else f"{safe}_{hashlib.sha256(text.encode()).hexdigest()[:8]}"


def _require_effect(cells: list[Cell]) -> None:
    """Refuse a swept key whose values all give the same runs."""
    configs = [json.dumps(cell.config, sort_keys=True) for cell in cells]
    for key in cells[0].values:
        rests = [json.dumps(cell.values | {key: None}) for cell in cells]
        if len(set(zip(rests, configs, strict=True))) == len(set(rests)) < len(cells):
            hint = next(filter(None, (oracle_option_hint(key, cell.config) for cell in cells)), "")
            raise InputError(f"[sweep] {key} changes no cell: nothing that runs uses it{hint}")


def _used_settings(cell: Cell) -> dict[str, object]:
    """The settings that the cell's run uses, by dotted key."""
    unused = set(cell.unused_settings)
    if "seed" not in settings_of(cell.config["method"]):
        unused.add("seed")
    return {key: value for key, value in flatten(cell.config).items() if key not in unused}


def _is_used(key: str, cell: Cell) -> bool:
    """Whether the cell's run uses the swept `key`, which may name a whole table."""
    dotted = fold(f"game.{key}" if key in GAME_SHORTCUTS else key).removesuffix(".name") + "."
    return any(fold(f"{name}.").startswith(dotted) for name in _used_settings(cell))


def without_repeats(cells: list[Cell]) -> list[Cell]:
    """One of each group of cells that differ only in settings which their runs do not use.

    A cell that has begun is preferred. Its entries for unused settings become None.
    """
    groups: dict[str, list[Cell]] = {}
    for cell in cells:
        groups.setdefault(json.dumps(_used_settings(cell), sort_keys=True), []).append(cell)
    kept = [max(group, key=lambda cell: bool(cell.folder.occupied())) for group in groups.values()]
    for cell in kept:
        cell.values |= {key: None for key in cell.values if not _is_used(key, cell)}
    return kept


def read_cells(path: Path, overrides: list[Layer], out: Path) -> list[Cell]:
    """Every cell of the sweep file, resolved. `overrides` win, and may thereby merge cells."""
    table = read_table(path)
    found = [table.pop(key) for key in list(table) if fold(key) == "sweep"]
    axes = dict(_axes(found[0])) if len(found) == 1 and isinstance(found[0], dict) else {}
    if not axes:
        raise InputError(f"{path} needs one [sweep] table of lists, such as seed = [0, 1, 2]")
    if "out" in map(fold, axes):
        raise InputError("[sweep] cannot vary out: each cell gets its own folder")
    count = math.prod(map(len, axes.values()))
    if count > MAX_CELLS:
        raise InputError(f"the sweep has {count:,} cells; the limit is {MAX_CELLS:,}")
    base = table_layer(table, path)
    grid = [list(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    layers = [make_layer(entries, path.parent) for entries in grid]
    swept = {
        kind: list({layer.values.get(kind, {}).get("name") for layer in layers} - {None})
        for kind in COMPONENTS
    }
    methods = (str(layer.values["method"]) for layer in layers if "method" in layer.values)
    swept["method"] = list(dict.fromkeys(methods))
    cells: dict[str, Cell] = {}
    for entries, layer in zip(grid, layers, strict=True):
        config = resolve([base, layer, *overrides], swept)
        values = dict(_clean(key, value, config) for key, value in entries)
        name = _folder_name(values)
        if name in cells and not any(override.values for override in overrides):
            raise InputError(f"[sweep] gives {json.dumps(values)} twice")
        cells[name] = Cell(values, config, RunFolder(out / name))
    _require_effect(list(cells.values()))
    return list(cells.values())
