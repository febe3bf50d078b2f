"""Running a sweep's unfinished cells, and summarising them."""

import json
from collections.abc import Callable, Generator
from contextlib import closing
from pathlib import Path

from egta.history import is_estimate, is_finished
from egta.jobs.build import build_job
from egta.progress import regret_text
from egta.reports.headlines import headline_numbers
from egta.reports.page import write_report
from egta.reports.tables import write_csv
from egta.result import Result
from egta.runs.folder import RunFolder, load_run
from egta.runs.storage import exclusive, make_folder, write_bytes
from egta.settings.config import flatten, resolve
from egta.sweeps.grid import MARKER, Cell, without_repeats, write_marker
from mfg_envs.inputs.checks import InputError, warn

# Runs the cells, and yields each as it ends, with its `error` set if it failed.
Backend = Callable[[list[Cell]], Generator[Cell, None, None]]

_TOTALS = ("iteration", "regret", "utility_queries", "env_steps", "simulator_steps", "seconds")


def _check(cells: list[Cell], out: Path) -> None:
    """Refuse a bad setting in any cell, or a folder that holds other work, before any starts."""
    taken = [*RunFolder(out).occupied(), *out.glob("summary.csv")]
    if taken and not (out / MARKER).exists():
        raise InputError(
            f"{out} is no sweep's folder, and has {taken[0].name}: choose another --out"
        )
    built: dict[str, tuple[float, list[str]]] = {}
    for cell in cells:
        if cell.folder.occupied():
            saved = flatten(resolve([cell.folder.read_config()]))
            wanted = flatten(cell.config)
            for key in sorted({*saved, *wanted} - {"iterations"}):
                if saved.get(key) != wanted.get(key):
                    raise InputError(
                        f"{cell.folder.path} was run with {key} = {saved.get(key)!r}, not "
                        f"{wanted.get(key)!r}: choose another --out"
                    )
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
            for note in cell.notes:
                warn(note)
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
        write_marker(cells, out)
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
