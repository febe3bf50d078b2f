"""A result as tidy CSV tables."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from egta.reports.tables import by_population, write_csv
from egta.result import Result
from egta.runs.folder import Run, as_result
from egta.runs.storage import make_folder


def _history_row(result: Result, row: Mapping[str, Any]) -> dict[str, object]:
    """A row's numbers. With several populations, each has columns of its own."""
    cells = {key: value for key, value in row.items() if not isinstance(value, list)}
    for name in ("regret", "value", "capture"):
        cells |= by_population(result, name, row.get(f"{name}s", ()))
    return cells


def _outcome_rows(result: Result) -> Iterator[Mapping[str, object]]:
    profile = result._run_data.profile
    for s, scenario in enumerate(profile.scenarios()):
        which = {"scenario": s, "probability": scenario.probability} if scenario.title else {}
        for name, table in (profile.public_series() | profile.shown_outcomes).items():
            for t, value in enumerate(table[s].tolist()):
                yield which | {"outcome": name, "t": t, "value": value}


def _solution_rows(result: Result, table: str) -> Iterator[Mapping[str, object]]:
    for s, scenario in enumerate(result._run_data.profile.scenarios()):
        which = {"scenario": s} if scenario.title else {}
        yield from (which | row for row in scenario.profile.tables()[table])


def export(run: Run, out: str | os.PathLike[str]) -> Path:
    """Write history.csv, outcomes.csv, distribution.csv and policy.csv into the folder `out`.

    Args:
        run: a `Result` or a run folder.
        out: the folder, which is made if need be. Earlier files with these names are replaced.

    Returns:
        The folder's path.
    """
    result = as_result(run)
    folder = Path(out)
    make_folder(folder)
    write_csv(folder / "history.csv", [_history_row(result, row) for row in result.history])
    write_csv(folder / "outcomes.csv", _outcome_rows(result))
    for table in ("distribution", "policy"):
        write_csv(folder / f"{table}.csv", _solution_rows(result, table))
    return folder
