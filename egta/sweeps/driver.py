"""Running a sweep's unfinished cells, in local processes or on Ray, and summarising them."""

import gc
import json
import math
import tempfile
import traceback
import warnings
from collections import deque
from collections.abc import Callable, Generator
from contextlib import closing
from functools import partial
from itertools import accumulate
from multiprocessing.connection import wait
from pathlib import Path

import loky  # type: ignore[import-untyped]

from egta.history import is_estimate, is_finished
from egta.progress import regret_text
from egta.reports.page import write_report
from egta.reports.tables import headline_numbers, write_csv
from egta.resources import join_cluster
from egta.result import Result
from egta.runs.folder import RunFolder, load_run
from egta.runs.storage import LOCK, PARTIAL, exclusive, make_folder, write_bytes
from egta.settings.config import flatten, resolve
from egta.sweeps.grid import Cell, without_repeats
from egta.training import build_job, resume_run
from mfg_envs.names import is_plugin
from mfg_envs.parallel import LocalWorker, answer, dumps, replay
from mfg_envs.validation import InputError, InputWarning, is_from_users_env, usable_bytes, warn
from oracles import OracleError

# Runs the cells, and yields each as it ends, with its `error` set if it failed.
Backend = Callable[[list[Cell]], Generator[Cell, None, None]]
Files = dict[str, bytes]  # a run folder's contents, by relative path

_MARKER = "sweep.json"  # which makes a folder a sweep's
_RETRIES = 3  # how often a cell is started again after its worker was lost
_PROCESS_BYTES = 500e6  # a process that has loaded torch, before it has built anything
# On Ray, a cell runs in time slices, and its folder returns to the driver after each. That bounds
# what is lost with a worker, or when the driver is stopped.
_SLICE_SECONDS = 60.0
_TOTALS = ("iteration", "regret", "utility_queries", "env_steps", "simulator_steps", "seconds")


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
                job = build_job(cell.config, cell.folder.path)
                built[key] = job.peak_bytes, job.method.unused_settings()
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


def _is_finished(cell: Cell) -> bool:
    history = cell.result.history if cell.result else []
    return is_finished(history, cell.config["iterations"], cell.config["tolerance"])


def _summary_row(cell: Cell, has_estimates: bool) -> dict[str, object]:
    """The cell's row of summary.csv, which ends with the players' value and the outcomes."""
    last = cell.result.history[-1] if cell.result else {}
    interval = {"estimate_low": last.get("regret_low"), "estimate_high": last.get("regret_high")}
    row = {
        "cell": cell.folder.path.name,
        **cell.values,
        "status": "failed" if cell.error else "done",
        "convergence": cell.result and cell.result.status,
        **{key: last.get(key) for key in _TOTALS},
        **(interval if has_estimates else {}),
        "error": cell.error and cell.error.strip().splitlines()[-1],
    }
    return row | headline_numbers(cell.result, taken=list(row)) if cell.result else row


def _run_cells(cells: list[Cell], backend: Backend, say: Callable[[str], None]) -> None:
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
                outcome = f"{regret_text(cell.result.history[-1])}, {cell.result.status}"
            else:
                outcome = f"failed: {_summary_row(cell, False)['error']}"
            say(f"[{count}/{len(cells)}] {cell.folder.path.name}: {outcome}")


def run_sweep(
    cells: list[Cell], out: Path, backend: Backend, say: Callable[[str], None]
) -> list[Cell]:
    """Run what is unfinished, write summary.csv and the report, and return the cells."""
    _check(cells, out)
    swept = len(cells)
    cells = without_repeats(cells)
    if len(cells) < swept:
        say(f"{swept - len(cells)} of {swept} combinations would repeat another, and are left out")
    make_folder(out)
    with exclusive(out):
        names = [cell.folder.path.name for cell in cells]
        write_bytes(out / _MARKER, json.dumps({"cells": names}, indent=2).encode())
        for cell in cells:
            cell.result = _load(cell) if cell.folder.report.exists() else None
        pending = [cell for cell in cells if not _is_finished(cell)]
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
            resume_run(folder, iterations, seconds=seconds)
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
    fitting = max(sum(total <= available for total in accumulate(needs)), 1)
    if asked is not None and min(asked, len(cells)) > fitting:
        warn(f"{asked} workers may run out of memory: by estimate, {fitting} fit")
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
    last = [folder.equilibrium.name, folder.report.name]
    for name in [*(n for n in files if n not in last), *(n for n in last if n in files)]:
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


def _run_slice(
    name: str, files: Files, iterations: int, seconds: float
) -> tuple[Files, str | None]:
    with tempfile.TemporaryDirectory(prefix="mfg-egta-") as scratch:
        folder = RunFolder(Path(scratch, name))
        _unpack(files, folder)
        error = run_cell(folder.path, iterations, seconds)
        return _pack(folder.path), error


def _named_modules(cells: list[Cell]) -> set[str]:
    """Return the modules of the games and oracles that the cells name."""
    values = [value for cell in cells for value in flatten(cell.config).values()]
    listed = [entry for value in values if isinstance(value, list) for entry in value]
    return {value.partition(":")[0] for value in (*values, *listed) if is_plugin(value)}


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
