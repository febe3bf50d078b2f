"""A result as tidy CSV tables."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from egta.reports.tables import write_csv
from egta.result import Result
from egta.runs.folder import Run, as_result
from egta.runs.storage import make_folder

_BY_POPULATION = {"regrets": "regret", "values": "value", "captures": "capture"}


def _history_rows(result: Result) -> list[dict[str, Any]]:
    """Each row's numbers. With several populations, each has columns of its own."""
    layout = result._run_data.layout
    rows = []
    history: Sequence[Mapping[str, Any]] = result.history
    for row in history:
        cells = {key: value for key, value in row.items() if not isinstance(value, list)}
        for key, column in _BY_POPULATION.items():
            for i, value in enumerate(row.get(key, ())):
                title = layout.population_title(i, len(row[key]))
                cells[f"{column} of {title}" if len(row[key]) > 1 else column] = value
        rows.append(cells)
    columns = dict.fromkeys(chain(*rows))
    return [columns | row for row in rows]


def _outcome_rows(result: Result) -> Iterator[dict[str, Any]]:
    profile = result._run_data.profile
    for s, scenario in enumerate(profile.scenarios()):
        which = {"scenario": s, "probability": scenario.probability} if scenario.title else {}
        for name, table in (profile.public_series() | profile.shown_outcomes).items():
            for t, value in enumerate(table[s].tolist()):
                yield which | {"outcome": name, "t": t, "value": value}


def _solution_rows(result: Result, table: str) -> Iterator[dict[str, Any]]:
    for s, scenario in enumerate(result._run_data.profile.scenarios()):
        which = {"scenario": s} if scenario.title else {}
        yield from (which | row for row in scenario.profile.tables()[table])


def export(run: Run, out: str | os.PathLike[str]) -> Path:
    """Write history.csv, outcomes.csv, distribution.csv and policy.csv into the folder `out`.

    Args:
        run: a `Result` or a run folder.
        out: the folder, which is made if need be. Those four files in it are replaced.

    Returns:
        The folder's path.
    """
    result = as_result(run)
    folder = Path(out)
    make_folder(folder)
    write_csv(folder / "history.csv", _history_rows(result))
    write_csv(folder / "outcomes.csv", _outcome_rows(result))
    for table in ("distribution", "policy"):
        write_csv(folder / f"{table}.csv", _solution_rows(result, table))
    return folder
