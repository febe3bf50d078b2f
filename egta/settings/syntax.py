"""Reading TOML and JSON as people type them, within limits that keep the parsers quick."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from mfg_envs.inputs.checks import InputError, brief
from mfg_envs.inputs.text_files import read_text

MAX_DEPTH = 16
_TOO_DEEP = f"settings may be nested {MAX_DEPTH} deep at most"

_CURLY = "\u201c\u201d\u201e\u2018\u2019"
_CURLY_HINT = "has a curly quote, as word processors write: use a straight one, \" or '"
BACKSLASH_HINT = (
    "In double quotes a backslash begins an escape, such as \\r or \\t: "
    "write a path with / or in single quotes"
)
# An unclosed string runs to the end of its line or of the file, so no text is scanned twice.
_STRING_OR_COMMENT = re.compile(
    r'''("""(?:[^"\\]|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]|\\.)*+"?'''
    r"""|'''(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*+)""",
    re.DOTALL,
)
_LONG_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_DEPTH}}}")


def require_shallow(value: object, depth: int = 0) -> None:
    """Refuse tables or lists nested past the limit."""
    if depth > MAX_DEPTH:
        raise InputError(_TOO_DEEP)
    if isinstance(value, dict | list | tuple):
        for entry in value.values() if isinstance(value, dict) else value:
            require_shallow(entry, depth + 1)


def _parse_toml(text: str) -> dict[str, Any]:
    """TOML, in which a list may also be written (2, 3)."""
    parts = _STRING_OR_COMMENT.split(text)
    if _LONG_KEY.search("s".join(parts[::2])):  # the parser's time is quadratic in a key's length
        raise InputError(_TOO_DEEP)
    # The even parts lie between strings and comments.
    parts[::2] = [part.replace("(", "[").replace(")", "]") for part in parts[::2]]
    return tomllib.loads("".join(parts))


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


def parse_value(text: str) -> object:
    """A value typed on the command line: TOML if it is that, else a number, else the text."""
    word = text.strip()
    try:
        parsed = _parse_toml(f"v = {word.lower() if word.lower() in ('true', 'false') else word}")
        if len(parsed) == 1 and isinstance(parsed["v"], int | float | str | list | dict):
            require_shallow(parsed)
            return parsed["v"]
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except ValueError as error:
        if re.match(rf"([\[{{(].*)?[{_CURLY}]", word):
            raise InputError(f"{brief(word)} {_CURLY_HINT}") from None
        if isinstance(error, InputError) and word.startswith(("[", "{", "(")):
            raise
    try:
        return int(word) if word.isdecimal() else float(word)
    except ValueError:
        return text


def read_table(path: Path) -> dict[str, Any]:
    """The contents of a TOML or JSON file."""
    # Text pasted from a web page has no-break spaces around its equals signs.
    text = re.sub(r"(?<!\xa0)\xa0++=\xa0*|=\xa0+", "=", read_text(path))
    if not text.strip():
        raise InputError(f"{path} is empty")
    is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    try:
        table = parse_json(text) if is_json else _parse_toml(text)
        require_shallow(table)
    except RecursionError:
        raise InputError(f"{path}: {_TOO_DEEP}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except ValueError as error:
        fault = "damaged or not valid JSON" if is_json else "not valid TOML"
        raise InputError(f"{path} is {fault}: {str(error)[:200]}{_hint(error, text)}") from None
    if not isinstance(table, dict):
        raise InputError(f"{path} is damaged: it should hold a table of settings")
    return table


def _hint(error: ValueError, text: str) -> str:
    """The likely cause of a parser's error, from the line that it names."""
    place = re.search(r"line (\d+)", str(error))
    lines = text.rstrip().split("\n")[: int(place[1]) if place else None]
    if re.search(f"[{_CURLY}]", lines[-1]):
        return f". Its line {len(lines)} {_CURLY_HINT}"
    return f". {BACKSLASH_HINT}" if "\\" in lines[-1] else ""
