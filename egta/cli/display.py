"""Progress and the closing summary, as plain lines that suit a terminal and a log alike."""

import math
import os
import shlex
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from egta.methods.base import Row
from egta.result import Result
from egta.settings.config import Config, flatten
from mfg_envs.inputs.checks import InputWarning

_BAR = 20
_HEADINGS = "iteration     regret  capture    queries    env steps  seconds     left"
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


class Progress:
    """Listens to a run."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._printed = -math.inf

    def __call__(self, row: Row, config: Config) -> None:
        if self._printed == -math.inf:
            flat = flatten(config)
            job = ", ".join(
                f"{k} {flat[k]}" for k in ("game", "method", "oracle", "solver") if k in flat
            )
            say(f"{job}\nwatch it with: tensorboard --logdir {quoted(self._folder.parent)}\n")
            say(" " * (_BAR + 3) + _HEADINGS)
        done, total = row["iteration"], config["iterations"]
        if total > _EVERY_ROW_UP_TO and done < total and time.monotonic() < self._printed + 0.5:
            return
        self._printed = time.monotonic()
        bar = "#" * (_BAR * done // total if total else _BAR)
        capture = "" if row.get("capture") is None else f"{row['capture']:.2f}"
        left = f"{row['seconds'] * (total - done) / done:.0f}s" if 0 < done < total else ""
        say(
            f"[{bar:.<{_BAR}}] {f'{done}/{total}':>9} {row['regret']:10.4g} {capture:>8} "
            f"{row['utility_queries']:10,} {row['env_steps']:12,} {row['seconds']:8.1f} {left:>8}"
        )


def summarise(result: Result, folder: Path) -> None:
    """The closing lines of a run."""
    first, last = result.history[0], result.history[-1]
    say(
        f"\nregret {first['regret']:.4g} -> {last['regret']:.4g} "
        f"after {last['iteration']} iterations, "
        f"{last['utility_queries']:,} utility queries, {last['env_steps']:,} env steps "
        f"and {last['seconds']:.1f} s\nrun:    {folder}\nreport: {folder / 'report.html'}"
    )
