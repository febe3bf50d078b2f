"""Progress and the closing summary, as lines that fit a terminal and a log alike."""

import math
import os
import shlex
import shutil
import sys
import textwrap
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, TextIO

from egta.methods.base import Row, meets
from egta.progress import PIPED_WIDTH, Bar
from egta.result import Result
from egta.settings.config import Config, flatten
from mfg_envs.inputs.checks import InputWarning

# Each column's heading, width, key and format. A narrow terminal gets the first few.
_COLUMNS = (
    ("regret", 10, "regret", ".4g"),
    ("95% low", 9, "regret_low", ".3g"),
    ("95% high", 9, "regret_high", ".3g"),
    ("capture", 8, "capture", ".2f"),
    ("seconds", 8, "seconds", ".1f"),
    ("env steps", 12, "env_steps", ","),
    ("queries", 11, "utility_queries", ","),
)
_EVERY_ROW_UP_TO = 50  # iterations; a longer run prints about two rows a second


def say(text: str, stream: TextIO | None = None) -> None:
    """Print a line. Control characters in a user's text are shown, not obeyed."""
    stream = stream or sys.stdout
    shown = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
    encoding = stream.encoding or "utf-8"
    try:
        print(shown.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except BrokenPipeError:  # the reader has gone, as after `| head`; the run goes on
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


@contextmanager
def warnings_as_notes() -> Iterator[None]:
    """Show each warning about the user's input once, as a plain line."""
    seen: set[str] = set()

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if not issubclass(category, InputWarning):
            usual(message, category, *place, **more)
        elif str(message) not in seen:
            seen.add(str(message))
            say(f"note: {message}", sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        usual, warnings.showwarning = warnings.showwarning, show
        yield


def quoted(path: Path) -> str:
    """`path` as one word of a shell command."""
    return shlex.quote(f"./{path}" if str(path).startswith("-") else str(path))


def width() -> int:
    """The columns that a line may take."""
    return shutil.get_terminal_size().columns if sys.stdout.isatty() else PIPED_WIDTH


def say_wrapped(text: str, indent: str = "") -> None:
    """Print prose within the width. A long word, such as a path, stays whole."""
    options: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
    say(
        textwrap.fill(
            text, max(width(), 20), initial_indent=indent, subsequent_indent=indent, **options
        )
    )


class Progress:
    """Listens to a run. It prints a table, and in a terminal keeps a bar below that."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._printed = -math.inf
        self._bar: Bar | None = None

    def _begin(self, row: Row, config: Config) -> None:
        flat, is_estimate = flatten(config), "regret_low" in row
        say_wrapped(
            ", ".join(f"{k} {flat[k]}" for k in ("game", "method", "oracle", "solver") if k in flat)
        )
        say(f"watch it with: tensorboard --logdir {quoted(self._folder.parent)}\n")
        if is_estimate:
            say_wrapped("Regret is an estimate and a lower bound: what a new reply gains.")
        absent = ("capture",) if is_estimate else ("regret_low", "regret_high")
        self._columns = [column for column in _COLUMNS if column[2] not in absent]
        self._say("iteration", [column[0] for column in self._columns], config)
        if sys.stdout.isatty():
            self._bar = Bar(config["iterations"], row["iteration"], sys.stdout, leave=False)

    def _say(self, first: str, cells: list[str], config: Config) -> None:
        line = first.rjust(max(9, 2 * len(str(config["iterations"])) + 1))
        for cell, column in zip(cells, self._columns, strict=True):
            if len(longer := f"{line} {cell:>{column[1]}}") > width():
                break
            line = longer
        with self._bar.aside() if self._bar else nullcontext():
            say(line)

    def __call__(self, row: Row, config: Config) -> None:
        if self._printed == -math.inf:
            self._begin(row, config)
        if self._bar:
            self._bar.show(row)
        done, total = row["iteration"], config["iterations"]
        is_last = done == total or meets(row, config["tolerance"])
        if total <= _EVERY_ROW_UP_TO or is_last or time.monotonic() > self._printed + 0.5:
            self._printed = time.monotonic()
            cells = [
                "" if row.get(key) is None else format(row[key], spec)
                for *_, key, spec in self._columns
            ]
            self._say(f"{done}/{total}", cells, config)

    def close(self) -> None:
        """Take the bar away."""
        if self._bar:
            self._bar.close()


def summarise(result: Result, folder: Path) -> None:
    """The closing lines of a run."""
    first, last = result.history[0], result.history[-1]
    what = "estimated regret (a lower bound)" if "regret_low" in last else "regret"
    say("")
    say_wrapped(
        f"{what} {first['regret']:.4g} -> {last['regret']:.4g} "
        f"after {last['iteration']} iterations, "
        f"{last['utility_queries']:,} utility queries, {last['env_steps']:,} env steps "
        f"and {last['seconds']:.1f} s"
    )
    say(f"run:    {folder}\nreport: {folder / 'report.html'}")
