"""CSV files that a spreadsheet opens safely."""

import csv
import io
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from egta.runs.storage import replacing


def _cell(value: object) -> object:
    if isinstance(value, list | dict):
        value = json.dumps(value)
    # A spreadsheet would run text that begins like a formula.
    is_formula = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if is_formula else value


def write_csv(path: Path, rows: Iterable[dict[str, Any]]) -> None:
    """A line for each of `rows`, under the first one's keys. They are written as they come."""
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8", errors="replace", newline="")
        writer = csv.writer(text)
        columns: list[str] = []
        for row in rows:
            if not columns:
                columns = list(row)
                writer.writerow(map(_cell, columns))
            writer.writerow([_cell(row.get(key)) for key in columns])
        text.detach()  # which flushes it, and leaves the file open
