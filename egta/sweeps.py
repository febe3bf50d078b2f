"""A sweep: a grid of settings, each of whose cells is a run.

`read_cells` makes the cells from a sweep file. `run_sweep` hands the unfinished ones to a backend,
`run_locally` or `run_on_ray`, and then summarises them all.
"""

import gc
import hashlib
import itertools
import json
import math
import re
import sys
import tempfile
import traceback
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from multiprocessing.connection import wait
from pathlib import Path

import loky  # type: ignore[import-untyped]

from egta.baselines import settings_of
from egta.history import is_estimate, is_finished, is_master
from egta.progress import regret_text
from egta.reports.page import write_report
from egta.reports.tables import headline_numbers, write_csv
from egta.resources import Execution, join_cluster
from egta.result import Result
from egta.runs.folder import RunFolder, load_run
from egta.runs.storage import LOCK, PARTIAL, exclusive, make_folder, write_bytes
from egta.settings.config import Config, flatten, option_hint, resolve
from egta.settings.layers import COMPONENTS, SHORTCUTS, Layer, file_layer, make_layer, read_table
from egta.training import Job, build_job
from egta.users_code import UsersCode
from mfg_envs.names import fold, is_plugin
from mfg_envs.parallel import LocalWorker, answer, dumps, replay
from mfg_envs.validation import InputError, InputWarning, is_from_users_env, usable_bytes
from oracles import OracleError

Files = dict[str, bytes]  # a run folder's contents, by relative path
Say = Callable[[str], None]  # prints a line

MAX_CELLS = 10_000
_MARKER = "sweep.json"  # which makes a folder a sweep's
_RETRIES = 3  # how often a cell is started again after its worker was lost
_PROCESS_BYTES = 500e6  # a process that has loaded torch, before it has built anything
# On Ray, a cell runs in time slices, and its folder returns to the driver after each. That bounds
# what is lost with a worker, or when the driver is stopped.
_SLICE_SECONDS = 60.0
_TOTALS = ("iteration", "regret", "utility_queries", "env_steps", "simulator_steps", "seconds")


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

    @property
    def is_finished(self) -> bool:
        history = self.result.history if self.result else []
        return is_finished(history, self.config["iterations"], self.config["tolerance"])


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
    shortcut = fold(key) in SHORTCUTS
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
            hint = next(filter(None, (option_hint(key, cell.config) for cell in cells)), "")
            raise InputError(f"[sweep] {key} changes no cell: nothing that runs uses it{hint}")


def _used_settings(cell: Cell) -> dict[str, object]:
    """The settings that the cell's run uses, by dotted key."""
    unused = set(cell.unused_settings)
    if "seed" not in settings_of(cell.config["method"]):
        unused.add("seed")
    return {key: value for key, value in flatten(cell.config).items() if key not in unused}


def _is_used(key: str, cell: Cell) -> bool:
    """Whether the cell's run uses the swept `key`, which may name a whole table."""
    dotted = fold(f"game.{key}" if key in SHORTCUTS else key).removesuffix(".name") + "."
    return any(fold(f"{name}.").startswith(dotted) for name in _used_settings(cell))


def _without_repeats(cells: list[Cell]) -> list[Cell]:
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
    base = file_layer(path, table)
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


# Runs the cells, and yields each as it ends, with its `error` set if it failed.
Backend = Callable[[list[Cell]], Generator[Cell, None, None]]


def _require_unchanged(cell: Cell) -> None:
    """Refuse a cell that began with other settings, even if only a default has changed since."""
    saved = flatten(resolve([cell.folder.read_config()]))
    wanted = flatten(cell.config)
    changes = []
    for key in sorted({*saved, *wanted} - {"iterations"}):
        then, now = saved.get(key), wanted.get(key)
        if then != now:
            change = f"{key} = {json.dumps(then)}, not {json.dumps(now)}"
            changes.append(f"no {key}" if then is None else change)
    if changes:
        raise InputError(
            f"{cell.folder.path} was run with {'; '.join(changes)}. Write the values that it was "
            "run with in the sweep file, or choose another --out"
        )


def _check(cells: list[Cell], out: Path) -> None:
    """Refuse a bad setting in any cell, or a folder that holds other work, before any starts."""
    taken = [*RunFolder(out).occupied(), *out.glob("summary.csv")]
    if taken and not (out / _MARKER).exists():
        raise InputError(
            f"{out} is no sweep's folder, and has {taken[0].name}: choose another --out"
        )
    built: dict[str, tuple[float, list[str]]] = {}
    for cell in cells:
        if cell.folder.occupied():
            _require_unchanged(cell)
        key = json.dumps({**cell.config, "seed": 0})
        if key not in built:
            try:
                method, peak_bytes = build_job(cell.config, cell.folder.path)
                built[key] = peak_bytes, method.unused_settings()
            except InputError as error:
                raise InputError(f"cell {cell.folder.path.name}: {error}") from None
            except Exception:  # a fault in the user's own code: the cell will fail with it, alone
                built[key] = 0, []
        cell.peak_bytes, cell.unused_settings = built[key]


def _load(cell: Cell) -> Result | None:
    try:
        return load_run(cell.folder.path)
    except InputError:  # not begun, or damaged: running the cell will say which
        return None


def _summary_row(cell: Cell, has_estimates: bool) -> dict[str, object]:
    """The cell's row of summary.csv, which ends with the players' value and the outcomes."""
    last = cell.result.history[-1] | {"regret": cell.result.regret} if cell.result else {}
    interval = {"estimate_low": last.get("regret_low"), "estimate_high": last.get("regret_high")}
    held_out = {key: last.get(key) for key in ("held_out_regret", "held_out_worst")}
    row = {
        "cell": cell.folder.path.name,
        **cell.values,
        "status": "failed" if cell.error else "done",
        "convergence": cell.result and cell.result.status,
        **{key: last.get(key) for key in _TOTALS},
        **(held_out if is_master(last) else {}),
        **(interval if has_estimates else {}),
        "error": cell.error and cell.error.strip().splitlines()[-1],
    }
    return row | headline_numbers(cell.result, taken=list(row)) if cell.result else row


def _run_cells(cells: list[Cell], backend: Backend, say: Say) -> None:
    """Run the cells, and record and print the outcome of each as it ends."""
    for cell in cells:
        make_folder(cell.folder.path)
        (cell.folder.path / "error.log").unlink(missing_ok=True)
        if not cell.folder.config.exists():
            cell.folder.write_config(cell.config)
    with closing(backend(cells)) as ended:
        for count, cell in enumerate(ended, start=1):
            cell.result = _load(cell)
            if cell.error:
                write_bytes(cell.folder.path / "error.log", cell.error.encode(errors="replace"))
            if cell.result and not cell.error:
                outcome = f"{regret_text(cell.result._row)}, {cell.result.status}"
            else:
                outcome = f"failed: {_summary_row(cell, False)['error']}"
            say(f"[{count}/{len(cells)}] {cell.folder.path.name}: {outcome}")


def run_sweep(cells: list[Cell], out: Path, backend: Backend, say: Say) -> list[Cell]:
    """Run what is unfinished, write summary.csv and the report, and return the cells."""
    _check(cells, out)
    swept = len(cells)
    cells = _without_repeats(cells)
    if len(cells) < swept:
        say(f"{swept - len(cells)} of {swept} combinations would repeat another, and are left out")
    make_folder(out)
    with exclusive(out):
        names = [cell.folder.path.name for cell in cells]
        write_bytes(out / _MARKER, json.dumps({"cells": names}, indent=2).encode())
        for cell in cells:
            cell.result = _load(cell) if cell.folder.report.exists() else None
        pending = [cell for cell in cells if not cell.is_finished]
        say(f"{len(cells)} cells, {len(cells) - len(pending)} finished already")
        if pending:
            _run_cells(pending, backend, say)
        has_estimates = any(is_estimate(cell.result.history[0]) for cell in cells if cell.result)
        write_csv(out / "summary.csv", [_summary_row(cell, has_estimates) for cell in cells])
        done = [cell.result for cell in cells if cell.result and not cell.error]
        if done:
            write_report(done, out)
    return cells


def run_cell(folder: Path, iterations: int, seconds: float = math.inf) -> str | None:
    """Resume the run in `folder`, for at most `seconds`. Return what went wrong, if anything."""
    try:
        with warnings.catch_warnings(action="ignore"):
            warnings.simplefilter("default", InputWarning)
            Job(RunFolder(folder), Execution(), seconds=seconds).resume(iterations)
    except (InputError, OracleError, OSError) as error:
        return traceback.format_exc() if is_from_users_env(error) else str(error)
    except Exception:
        return traceback.format_exc()
    finally:
        gc.collect()  # which closes the run's envs before the worker is ended
    return None


def count_workers(cells: list[Cell], asked: int | None) -> int:
    """One worker for each core, or fewer if the largest cells would not fit in memory together."""
    needs = sorted((_PROCESS_BYTES + cell.peak_bytes for cell in cells), reverse=True)
    available = usable_bytes()
    fitting = max(sum(total <= available for total in itertools.accumulate(needs)), 1)
    if asked is not None and min(asked, len(cells)) > fitting:
        raise InputError(f"{asked} workers would run out of memory: by estimate, {fitting} fit")
    return asked or min(loky.cpu_count(), fitting)


def run_locally(cells: list[Cell], workers: int | None) -> Generator[Cell, None, None]:
    """A process for each cell, so that one which is killed takes no other with it."""
    workers = count_workers(cells, workers)
    waiting = deque((cell, _RETRIES) for cell in cells)
    running: dict[LocalWorker, tuple[Cell, int]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                cell, retries = waiting.popleft()
                worker = LocalWorker()
                running[worker] = cell, retries
                worker.send(dumps(partial(run_cell, cell.folder.path, cell.config["iterations"])))
            ready = wait([worker.connection for worker in running])
            worker = next(worker for worker in running if worker.connection in ready)
            cell, retries = running.pop(worker)
            try:
                with closing(worker):
                    cell.error = replay(worker.receive())
            except ChildProcessError as error:
                cell.error = str(error)
                if retries:
                    waiting.appendleft((cell, retries - 1))
                    continue
            yield cell
    finally:
        for worker in running:
            worker.close()


def _pack(folder: Path) -> Files:
    return {
        path.relative_to(folder).as_posix(): path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file() and path.name != LOCK and path.suffix != PARTIAL
    }


def _unpack(files: Files, folder: RunFolder) -> None:
    """Write in an order that leaves a valid run after any file: the commit, then the report."""
    folder.report.unlink(missing_ok=True)
    rank = {folder.equilibrium.name: 1, folder.report.name: 2}
    for name in sorted(files, key=lambda name: rank.get(name, 0)):
        path = folder.path / name
        old = path.read_bytes() if path.is_file() else None
        new = files[name]
        path.parent.mkdir(parents=True, exist_ok=True)
        if old is None and path.parent == folder.tensorboard:
            path.write_bytes(new)  # a running TensorBoard would also read a temporary file
        elif old != new:
            write_bytes(path, new)
    for path in folder.checkpoint.glob("state-*"):
        if path.relative_to(folder.path).as_posix() not in files:
            path.unlink()


def _run_slice(name: str, files: Files, total: int, seconds: float) -> tuple[Files, str | None]:
    with tempfile.TemporaryDirectory(prefix="mfg-egta-") as scratch:
        folder = RunFolder(Path(scratch, name))
        _unpack(files, folder)
        error = run_cell(folder.path, total, seconds)
        return _pack(folder.path), error


def _named_modules(cells: list[Cell]) -> list[str]:
    """Return the modules that the cells' games and oracles need."""
    values = [value for cell in cells for value in flatten(cell.config).values()]
    listed = [entry for value in values if isinstance(value, list) for entry in value]
    names = {value.partition(":")[0] for value in (*values, *listed) if is_plugin(value)}
    return UsersCode([sys.modules.get(name) for name in names]).modules


def run_on_ray(cells: list[Cell], address: str) -> Generator[Cell, None, None]:
    """Ray schedules the cells, a CPU each, and retries any whose worker is lost.

    A cell's folder travels as bytes, so no file system is shared.
    """
    ray = join_cluster(address, _named_modules(cells))
    answer_on_ray = ray.remote(num_cpus=1, max_retries=_RETRIES)(answer)

    def submit(cell: Cell) -> object:
        path = cell.folder.path
        # The first slice is iteration 0 alone, so that every later history lands beside a commit.
        seconds = _SLICE_SECONDS if cell.folder.equilibrium.exists() else 0
        call = partial(_run_slice, path.name, _pack(path), cell.config["iterations"], seconds)
        return answer_on_ray.remote(dumps(call))

    try:
        running = {submit(cell): cell for cell in cells}
        while running:
            # With a timeout, so that a signal is never kept waiting.
            for task in ray.wait(list(running), timeout=1)[0]:
                cell = running.pop(task)
                try:
                    files, cell.error = replay(ray.get(task))
                    with exclusive(cell.folder.path):
                        _unpack(files, cell.folder)
                except (ray.exceptions.RayError, InputError, OSError) as error:
                    cell.error = str(error)
                if cell.error or cell.folder.report.exists():
                    yield cell
                else:
                    running[submit(cell)] = cell
    finally:
        ray.shutdown()
