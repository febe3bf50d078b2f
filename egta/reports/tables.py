"""Results as tables: the few numbers that sum them up, and tidy CSV files for a spreadsheet."""

import codecs
import csv
import json
import math
import os
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from egta.history import RECENT_ITERATIONS
from egta.result import Result
from egta.runs.folder import Run, as_result
from egta.runs.storage import make_folder, replacing
from mfg_envs.declared import distinct
from mfg_envs.validation import Floats

_RESAMPLES = 4000


def band_name(runs: int) -> str:
    """What `median_interval` is for this many runs."""
    return "range" if _levels(runs)[0] == 0 else "95% bootstrap interval"


@cache
def _levels(runs: int) -> Floats:
    """Return the quantiles of the data at which the interval ends. They depend only on ranks."""
    ranks = np.random.default_rng(0).integers(runs, size=(_RESAMPLES, runs))
    ends = np.quantile(np.median(ranks, axis=1), [0.025, 0.975], method="inverted_cdf")
    return ends / max(runs - 1, 1)


def median_interval(values: Floats) -> Floats:
    """Return the 95% percentile bootstrap interval (2, ...) of the median of `values` (run, ...).

    A NaN is a run that has no value there. With few runs, the interval is their whole range.
    """
    table = values.reshape(len(values), -1)
    counts = np.isfinite(table).sum(axis=0)
    ends = np.empty((2, len(counts)))
    for count in np.unique(counts).tolist():
        ends[:, counts == count] = np.nanquantile(table[:, counts == count], _levels(count), axis=0)
    return ends.reshape(2, *values.shape[1:])


def by_population(result: Result, name: str, numbers: Sequence[float]) -> dict[str, float]:
    """Each population's number, under a key such as "value of foxes", or `name` if it is alone."""
    if len(numbers) == 1:
        return {name: numbers[0]}
    title = result._run_data.profile.layout.population_title
    return {f"{name} of {title(i, len(numbers))}": number for i, number in enumerate(numbers)}


def headline_numbers(
    result: Result, with_last: bool = True, taken: Collection[str] = ()
) -> dict[str, float]:
    """The players' value, and each outcome's mean over time and, `with_last`, its last value.

    An outcome's name gets a prefix if it clashes with a value's name or with a `taken` name.
    """
    row = result._row
    values = by_population(result, "value", row.get("values", ()))
    if "residual" in row:  # the direct solver's results are compared by it
        values["welfare"] = result.welfare
    numbers = list(values.items())
    for name, series in result.outcomes.items():
        name = f"outcome {name}" if name in values or name in taken else name
        numbers.append((name, float(np.nanmean(series))))
        if with_last and len(series) > 1:
            numbers.append((f"{name}, last step", float(series[-1])))
    names = distinct([name for name, _ in numbers], taken)
    return {name: number for name, (_, number) in zip(names, numbers, strict=True)}


def headline_ranges(result: Result) -> Iterator[tuple[str, tuple[float, float]]]:
    """The least and greatest of each headline number over the few iterations up to the solution's.

    The names are those of `headline_numbers` without the last step's.
    """
    rows = result.history[: result.iteration + 1][-RECENT_ITERATIONS:]
    series = list(np.transpose([row["values"] for row in rows if "values" in row]))
    tables = result._run_data.profile.recent_outcomes().values()
    series += [np.nanmean(table, axis=1) for table in tables]
    ranges = [(float(numbers.min()), float(numbers.max())) for numbers in series]
    return zip(headline_numbers(result, with_last=False), ranges, strict=True)


def _cell(value: object) -> object:
    if isinstance(value, float) and math.isnan(value):
        return None
    if isinstance(value, list | dict):
        value = json.dumps(value)
    # A spreadsheet would run text that begins like a formula.
    is_formula = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if is_formula else value


def write_csv(path: Path, rows: Iterable[Mapping[str, object]]) -> None:
    """Write a line for each of the `rows`.

    A list's columns are all its rows' keys. An iterator's columns are its first row's keys, so that
    it can be written as it comes.
    """
    columns = list(dict.fromkeys(chain(*rows))) if isinstance(rows, list) else []
    with replacing(path) as file:
        writer = csv.writer(codecs.getwriter("utf-8")(file, "replace"))
        for count, row in enumerate(rows):
            if count == 0:
                columns = columns or list(row)
                writer.writerow(map(_cell, columns))
            writer.writerow([_cell(row.get(key)) for key in columns])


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
