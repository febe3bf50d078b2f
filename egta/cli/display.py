"""What the commands print, as lines that fit a terminal and a log alike.

That is a run's progress, its closing summary, and the list of the built-in components.
"""

import inspect
import json
import math
import os
import shlex
import shutil
import sys
import textwrap
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any, TextIO, cast

from egta.history import Limits, Record, Row, is_estimate, is_master, meets
from egta.progress import PIPED_WIDTH, Bar
from egta.result import Result
from egta.runs.folder import RunFolder
from egta.settings.config import CATALOGS, flatten
from mfg_envs import names
from mfg_envs.games.layouts import DEFAULT_SIDES
from mfg_envs.validation import InputWarning

# For each key of a row: its heading, width and format. A narrow terminal gets the first few.
_COLUMNS = {
    "regret": ("regret", 10, ".4g"),
    "held_out_regret": ("held-out mean", 13, ".4g"),
    "held_out_worst": ("worst", 10, ".4g"),
    "regret_low": ("95% low", 9, ".3g"),
    "regret_high": ("95% high", 9, ".3g"),
    "capture": ("capture", 8, ".2f"),
    "coverage": ("coverage", 8, ".3f"),
    "budget": ("budget", 8, ","),
    "seconds": ("seconds", 8, ".1f"),
    "env_steps": ("env steps", 12, ","),
    "simulator_steps": ("simulator steps", 15, ","),
    "utility_queries": ("queries", 11, ","),
}
_UNCHECKED = (
    "With simulator.planner off, the learner judges its own work. The true regret may be many "
    "times the estimate."
)
_EVERY_ROW_UP_TO = 50  # iterations; a longer run prints about two rows a second


def say(text: str, stream: TextIO | None = None) -> None:
    """Print a line. Control characters in a user's text are escaped."""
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
            show_other(message, category, *place, **more)
        elif str(message) not in seen:
            seen.add(str(message))
            say(f"note: {message}", sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        show_other = warnings.showwarning
        warnings.showwarning = show
        yield


def quoted(path: Path) -> str:
    """`path` as one word of a shell command."""
    return shlex.quote(f"./{path}" if str(path).startswith("-") else str(path))


def width() -> int:
    """The columns that a line may take."""
    return shutil.get_terminal_size().columns if sys.stdout.isatty() else PIPED_WIDTH


def say_wrapped(text: str, indent: str = "") -> None:
    """Print prose within the width. A long word, such as a path, stays whole."""
    room = max(width(), 20) - len(indent)
    wrapped = textwrap.fill(text, room, break_long_words=False, break_on_hyphens=False)
    say(textwrap.indent(wrapped, indent))


@dataclass
class Progress:
    """Listens to a run. It prints a table, and in a terminal keeps a bar below the table."""

    folder: Path
    _printed_at: float = -math.inf
    _bar: Bar | None = None

    def _begin(self, row: Row, total: int) -> None:
        flat = flatten(RunFolder(self.folder).read_config().values)
        self._first_width = max(9, 2 * len(str(total)) + 1)
        choices = [key for key in ("game", "method", "oracle", "solver") if key in flat]
        say_wrapped(", ".join(f"{key} {flat[key]}" for key in choices))
        say(f"watch it with: tensorboard --logdir {quoted(self.folder.parent)}\n")
        if is_estimate(row):
            say_wrapped("Regret is an estimate and a lower bound: the best gain that was found.")
            if flat.get("simulator.planner") is False and flat["oracle"] != "planner":
                say_wrapped(_UNCHECKED)
            elif row.get("judged") is False:
                say_wrapped("A row with a ? had no judge, so its regret may be far too low.")
            absent = [key for key in ("capture", "coverage") if key not in row]
        else:  # where simulator steps would repeat the env steps
            absent = ["regret_low", "regret_high", "coverage", "simulator_steps"]
        if is_master(row):
            absent += ["capture", "utility_queries"]
        else:
            absent += ["held_out_regret", "held_out_worst"]
        is_adaptive = "solver" in flat and str(flat.get("oracle.steps")).lower() == "auto"
        if not is_adaptive or "ever_gained" in row:
            absent.append("budget")
        self._columns = {key: column for key, column in _COLUMNS.items() if key not in absent}
        self._say("iteration", [heading for heading, _, _ in self._columns.values()])
        if sys.stdout.isatty():
            self._bar = Bar(total, row["iteration"], sys.stdout, leave=False)

    def _say(self, first: str, cells: list[str]) -> None:
        line = first.rjust(self._first_width)
        for cell, (_, size, _) in zip(cells, self._columns.values(), strict=True):
            if len(line) + 1 + max(len(cell), size) > width():
                break
            line += f" {cell:>{size}}"
        with self._bar.hidden() if self._bar else nullcontext():
            say(line)

    def __call__(self, record: Record) -> None:
        row = record.row
        total, tolerance = cast(Limits, record.limits)
        if self._printed_at == -math.inf:
            self._begin(row, total)
        if self._bar:
            self._bar(record)
        is_last = row["iteration"] == total or meets(row, tolerance) or "regret_before_judge" in row
        if total <= _EVERY_ROW_UP_TO or is_last or time.monotonic() > self._printed_at + 0.5:
            self._printed_at = time.monotonic()
            shown = row | {"budget": max(row.get("budgets", ()), default=None)}
            cells = [
                "" if shown.get(key) is None else format(shown[key], spec)
                for key, (_, _, spec) in self._columns.items()
            ]
            mark = "?" if row.get("judged") is False else ""
            self._say(f"{mark}{row['iteration']}/{total}", cells)

    def close(self) -> None:
        if self._bar:
            self._bar.close()


def summarise(result: Result, folder: Path) -> None:
    last = result.history[-1]
    what = "estimated regret (a lower bound)" if is_estimate(last) else "regret"
    steps = last.get("simulator_steps", 0)
    in_all = f" ({steps:,} simulator steps in all)" if steps > last["env_steps"] else ""
    iterations = "iteration" if last["iteration"] == 1 else "iterations"
    doubt = " (not judged)" if result.history[0].get("judged") is False else ""
    say("")
    say_wrapped(
        f"{what} {result.history[0]['regret']:.4g}{doubt} -> {last['regret']:.4g} "
        f"after {last['iteration']} {iterations}, "
        f"{last['utility_queries']:,} utility queries, {last['env_steps']:,} env steps"
        f"{in_all} and {last['seconds']:.1f} s"
    )
    if is_master(last):
        mean, worst = last["held_out_regret"], last["held_out_worst"]
        count = len(last["held_out_regrets"])
        say(f"held-out starts: {count}, whose mean regret is {mean:.4g}, and worst {worst:.4g}")
    if result.iteration < last["iteration"]:
        say(f"the result is iteration {result.iteration}, whose regret is {result.regret:.4g}")
    if (tolerance := result._run_data.tolerance) is not None:
        say(f"the tolerance of {tolerance:g} was {'met' if meets(last, tolerance) else 'not met'}")
    if "residual" in last:
        residual = last["residual"]
        say(f"welfare {result.welfare:.9g}, solved directly to a residual of {residual:.2g}")
    say(f"status: {result.status}")
    say(f"run:    {folder}\nreport: {folder / 'report.html'}")


def option_defaults(name: str, factory: Callable[..., object]) -> list[tuple[str, object]]:
    """The options of a built-in component, each with its default."""
    defaults = {key: p.default for key, p in names.parameters(factory).items()}
    if name in DEFAULT_SIDES:
        defaults["size"] = DEFAULT_SIDES[name]
    return list(defaults.items())


def _options_text(name: str, factory: Callable[..., object]) -> str:
    options = [
        f"{key}={'auto' if value is None else json.dumps(value, separators=(',', ':'))}"
        for key, value in option_defaults(name, factory)
    ]
    if hasattr(factory, "further_options"):
        options.append("and any hyperparameter of the algorithm")
    return ", ".join(options) or "none"


def _list_catalog(catalog: Mapping[str, Callable[..., object]]) -> None:
    """Neighbours with the same options, such as the deep oracles, share one list of them."""
    for options, entries in groupby(catalog.items(), key=lambda entry: _options_text(*entry)):
        group = dict(entries)
        for name, factory in group.items():
            say(f"  {name}")
            say_wrapped((inspect.getdoc(factory) or "").partition("\n\n")[0], " " * 4)
        if len(group) == 1:
            say_wrapped(f"options: {options}", " " * 4)
        else:
            say_wrapped(f"options of {', '.join(group)}:", " " * 2)
            say_wrapped(options, " " * 4)


def list_components(only: str | None) -> None:
    """Print the built-in components and their options: of every kind, or `only` of one."""
    kinds = {f"{kind}s": kind for kind in CATALOGS}
    plural = only and only.lower().removesuffix("s") + "s"
    for heading in [names.lookup(plural, kinds, "list")] if plural else kinds:
        kind = kinds[heading]
        say(f"{heading} (--{kind} NAME, and --set {kind}.OPTION=VALUE)")
        _list_catalog(CATALOGS[kind])
        say("")
    say_wrapped(
        "A default of auto means that the option is unset, or that its value follows from the "
        "other options. The manual says how."
    )
