"""Cells on a Ray cluster. A cell's folder travels as bytes, so no file system is shared."""

import tempfile
from collections.abc import Generator
from pathlib import Path

from egta.cluster import join_cluster
from egta.runs.folder import RunFolder
from egta.runs.storage import LOCK, PARTIAL, exclusive, write_bytes, write_in_place
from egta.settings.config import flatten
from egta.sweeps.grid import Cell
from egta.sweeps.worker import RETRIES, run_cell
from mfg_envs.inputs.checks import InputError
from mfg_envs.inputs.names import is_plugin

Files = dict[str, bytes]

# A cell runs in time slices, and its folder returns to the driver after each. That bounds what
# is lost with a worker, or when the driver is stopped.
_SLICE_SECONDS = 60.0


def _pack(folder: Path) -> Files:
    return {
        path.relative_to(folder).as_posix(): path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file() and path.name != LOCK and path.suffix != PARTIAL
    }


def _unpack(files: Files, folder: RunFolder) -> None:
    """Write in an order that leaves a valid run after any file: the commit, then the report."""
    folder.report.unlink(missing_ok=True)
    events = folder.events.relative_to(folder.path).as_posix()
    last = [folder.equilibrium.name, events, folder.report.name]
    for name in [*(n for n in files if n not in last), *(n for n in last if n in files)]:
        path = folder.path / name
        old = path.read_bytes() if path.is_file() else None
        new = files[name]
        path.parent.mkdir(parents=True, exist_ok=True)
        if name == events:  # a running TensorBoard holds it open, and would miss a new file
            kept = len(old) if old and new.startswith(old) else 0
            write_in_place(path, kept, new[kept:])
        elif old != new:
            write_bytes(path, new)
    for path in folder.checkpoint.glob("state-*"):
        if path.relative_to(folder.path).as_posix() not in files:
            path.unlink()


def _run_slice(
    name: str, files: Files, iterations: int, seconds: float
) -> tuple[Files, str | None, list[str]]:
    with tempfile.TemporaryDirectory(prefix="mfg-egta-") as scratch:
        folder = RunFolder(Path(scratch, name))
        _unpack(files, folder)
        error, notes = run_cell(folder.path, iterations, seconds)
        return _pack(folder.path), error, notes


def _named_modules(cells: list[Cell]) -> set[str]:
    """Return the modules of the games and oracles that the cells name."""
    values = [value for cell in cells for value in flatten(cell.config).values()]
    listed = [entry for value in values if isinstance(value, list) for entry in value]
    return {value.partition(":")[0] for value in (*values, *listed) if is_plugin(value)}


def run_on_ray(cells: list[Cell], address: str) -> Generator[Cell, None, None]:
    """Ray schedules the cells, a CPU each, and retries any whose worker is lost."""
    ray = join_cluster(address, _named_modules(cells))
    run_slice = ray.remote(num_cpus=1, max_retries=RETRIES)(_run_slice)

    def submit(cell: Cell) -> object:
        path = cell.folder.path
        # The first slice is iteration 0 alone, so that every later history lands beside a commit.
        seconds = _SLICE_SECONDS if cell.folder.equilibrium.exists() else 0
        return run_slice.remote(path.name, _pack(path), cell.config["iterations"], seconds)

    try:
        running = {submit(cell): cell for cell in cells}
        while running:
            # With a timeout, so that a signal is never kept waiting.
            for task in ray.wait(list(running), timeout=1)[0]:
                cell = running.pop(task)
                try:
                    files, cell.error, notes = ray.get(task)
                    cell.notes += notes
                    with exclusive(cell.folder.path):
                        _unpack(files, cell.folder)
                except (ray.exceptions.RayError, InputError) as error:
                    cell.error = str(error)
                if cell.error or cell.folder.report.exists():
                    yield cell
                else:
                    running[submit(cell)] = cell
    finally:
        ray.shutdown()
