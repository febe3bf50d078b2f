"""CSV files that a spreadsheet opens safely."""

import csv
import io
import json
from pathlib import Path
from typing import Any

from egta.runs.storage import write_bytes


def _cell(value: object) -> object:
    if isinstance(value, list | dict):
        value = json.dumps(value)
    # A spreadsheet would run text that begins like a formula.
    is_formula = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if is_formula else value


def write_csv(path: Path, rows: list[dict[str, Any]]) -> None:
    """A line for each of `rows`, under the first one's keys."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_cell, rows[0]))
    writer.writerows([_cell(row.get(key)) for key in rows[0]] for row in rows)
    write_bytes(path, text.getvalue().encode(errors="replace"))
