"""Reading settings from TOML, JSON and the command line."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from mfg_envs.inputs.checks import InputError, brief
from mfg_envs.inputs.text_files import read_text

MAX_DEPTH = 16
_TOO_DEEP = f"settings may be nested {MAX_DEPTH} deep at most"

BACKSLASH_HINT = (
    "In double quotes a backslash begins an escape, such as \\r or \\t: "
    "write a path with / or in single quotes"
)
# The end of a dotted key that is too long, on which tomllib would spend quadratic time.
_LONG_KEY = re.compile(rf"""(?:\.[ \t]*+[\w"'-]++[ \t]*+){{{MAX_DEPTH}}}[=\]]""")


def require_shallow(value: object, depth: int = 0) -> None:
    """Refuse tables or lists nested past the limit."""
    if depth > MAX_DEPTH:
        raise InputError(_TOO_DEEP)
    if isinstance(value, dict | list | tuple):
        for entry in value.values() if isinstance(value, dict) else value:
            require_shallow(entry, depth + 1)


def _unique(pairs: list[tuple[str, object]]) -> dict[str, object]:
    table: dict[str, object] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {brief(key)} is given twice")
        table[key] = value
    return table


def parse_json(text: str) -> Any:
    """JSON, in which no table may have a key twice."""
    return json.loads(text, object_pairs_hook=_unique)


def _parse(text: str, is_json: bool = False) -> Any:
    """Parse TOML or JSON. Deep nesting raises `InputError`, and bad syntax another `ValueError`."""
    if _LONG_KEY.search(text):
        raise InputError(_TOO_DEEP)
    try:
        parsed = parse_json(text) if is_json else tomllib.loads(text)
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    require_shallow(parsed)
    return parsed


def parse_value(text: str) -> object:
    """A value typed on the command line: TOML if it is that, else a number, else the text."""
    word = text.strip()
    if word.lower() in ("true", "false"):
        return word.lower() == "true"
    if "'" not in word and '"' not in word:  # a list may be written (2, 3)
        word = word.replace("(", "[").replace(")", "]")
    try:
        parsed = _parse(f"v = {word}")
        if len(parsed) == 1 and isinstance(parsed["v"], int | float | str | list | dict):
            return parsed["v"]
    except InputError:
        raise
    except ValueError:
        pass
    try:
        return int(word) if word.isdecimal() else float(word)
    except ValueError:
        return text


def read_table(path: Path) -> dict[str, Any]:
    """The contents of a TOML or JSON file."""
    text = read_text(path)
    if not text.strip():
        raise InputError(f"{path} is empty")
    is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    try:
        table = _parse(text, is_json)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except ValueError as error:
        fault = "damaged or not valid JSON" if is_json else "not valid TOML"
        raise InputError(f"{path} is {fault}: {str(error)[:200]}{_quote(error, text)}") from None
    if not isinstance(table, dict):
        raise InputError(f"{path} is damaged: it should hold a table of settings")
    return table


def _quote(error: ValueError, text: str) -> str:
    """The line of `text` that a parser's error names, if any."""
    place = re.search(r"line (\d+),? column", str(error))
    if place is None:
        return ""
    line = text.split("\n")[int(place[1]) - 1].rstrip("\r")
    return f", in {brief(line)}"
