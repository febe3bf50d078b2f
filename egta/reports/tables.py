"""CSV files that a spreadsheet opens safely."""

import codecs
import csv
import json
from collections.abc import Iterable, Mapping
from itertools import chain
from pathlib import Path

from egta.runs.storage import replacing


def _cell(value: object) -> object:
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
