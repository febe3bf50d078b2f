"""What each command does, and the entry point, which turns errors into an exit status."""

import itertools
import re
import signal
import sys
import time
from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from egta.cli.contents import list_components, write_examples
from egta.cli.display import Progress, quoted, say, say_wrapped, summarise, warnings_as_notes
from egta.cli.parser import SETTING_FLAGS, make_parser
from egta.exporting import export as export_tables
from egta.players import MAX_PLAYERS, finite_player_regrets, write_estimates
from egta.reports.page import write_report
from egta.resources import Resources, require_cluster
from egta.result import Result
from egta.runs.folder import RunFolder, find_runs, load_run
from egta.runs.storage import make_folder
from egta.settings.config import Config, resolve
from egta.settings.layers import (
    Layer,
    make_layer,
    parse_assignment,
    parse_value,
    read_table,
    table_layer,
)
from egta.sweeps import driver, grid
from egta.training import Listener, resume_run, start_run
from mfg_envs.names import load_plugin
from mfg_envs.validation import InputError, is_from_users_env, whole
from oracles import OracleError


def _flag_layers(arguments: Namespace) -> list[Layer]:
    """The flags, then each --set in turn."""
    given = {name: getattr(arguments, name) for name in SETTING_FLAGS}
    flags = [(name, parse_value(text)) for name, text in given.items() if text is not None]
    if arguments.start is not None:
        flags.append(("start", arguments.start))
    if arguments.reference:
        flags.append(("reference", True))
    return [make_layer(flags), *(make_layer([parse_assignment(text)]) for text in arguments.set)]


def _out_folder(arguments: Namespace, layers: list[Layer], config: Config) -> Path:
    named = [layer.values["out"] for layer in layers if "out" in layer.values]
    if arguments.out or named:
        out = arguments.out or named[-1]
        if not isinstance(out, str | Path):
            raise InputError(f"out must be a folder name, not {out!r}")
        return Path(out)
    how = config["oracle"]["name"] if "solver" in config else config["method"]
    name = f"{config['game']['name']}-{how}-{time.strftime('%Y%m%d-%H%M%S')}"
    stem = re.sub(r"[^\w-]", "-", name)
    candidates = (Path("runs", stem if n == 1 else f"{stem}-{n}") for n in itertools.count(1))
    return next(path for path in candidates if not path.exists())


def _how_to_run(arguments: Namespace) -> dict[str, Any]:
    """The flags of `train` and `resume` that are no settings."""
    callback = None if arguments.callback is None else load_plugin(arguments.callback)
    return {"callback": callback, "resources": Resources(arguments.workers, arguments.ray)}


def _run_with_progress(folder: Path, run: Callable[[Listener], Result]) -> None:
    """Print a run's progress and summary. If it is cut short, add a note on how to carry on."""
    try:
        with closing(Progress(folder)) as progress:
            result = run(progress)
    except (KeyboardInterrupt, OSError, MemoryError) as error:
        if RunFolder(folder).config.exists():
            error.add_note(
                f"Whole iterations are saved. Carry on with: mfg-egta resume {quoted(folder)}"
            )
        raise
    summarise(result, folder)


def train(arguments: Namespace) -> None:
    """`mfg-egta train`."""
    path = arguments.config
    layers = [table_layer(read_table(path), path) if path else Layer(), *_flag_layers(arguments)]
    config = resolve(layers)
    out = _out_folder(arguments, layers, config)
    altered = any({"game", "oracle", "method"} & set(layer.values) for layer in layers[1:])
    recorded = None if altered else layers[0].hyperparameters
    run = partial(start_run, config, out, recorded=recorded, **_how_to_run(arguments))
    _run_with_progress(out, run)


def resume(arguments: Namespace) -> None:
    """`mfg-egta resume`."""
    run = partial(resume_run, arguments.folder, arguments.iterations, **_how_to_run(arguments))
    _run_with_progress(arguments.folder, run)


def report(arguments: Namespace) -> None:
    """`mfg-egta report`. A folder stands for all the runs below it."""
    runs = [run for folder in arguments.folders for run in find_runs(folder)]
    default = arguments.folders[0] if len(arguments.folders) == 1 else Path("report")
    page = write_report(runs, arguments.out or default, coordinates=arguments.coordinates)
    say(f"report:  {page}\nfigures: {page.parent / 'figures'}")


def export(arguments: Namespace) -> None:
    """`mfg-egta export`."""
    say(f"tables: {export_tables(arguments.folder, arguments.out or arguments.folder / 'tables')}")


def sweep(arguments: Namespace) -> int:
    """`mfg-egta sweep`. Returns the exit status, which is 1 if a cell failed."""
    if arguments.ray is not None:
        require_cluster(arguments.ray)
        backend: driver.Backend = partial(driver.run_on_ray, address=arguments.ray)
    else:
        asked = arguments.workers
        workers = None if asked is None else whole(asked, "--workers", 1, 4096)
        backend = partial(driver.run_locally, workers=workers)
    cells = grid.read_cells(arguments.file, _flag_layers(arguments), arguments.out)
    try:
        cells = driver.run_sweep(cells, arguments.out, backend, say)
    except KeyboardInterrupt as error:
        error.add_note("Run the same command again to do what is left.")
        raise
    failed = sum(cell.error is not None for cell in cells)
    say(f"summary: {arguments.out / 'summary.csv'}")
    if failed < len(cells):
        say(f"report:  {arguments.out / 'report.html'}")
    if failed:
        say(f"{failed} of {len(cells)} cells failed: see error.log in their folders", sys.stderr)
    return int(failed > 0)


def players(arguments: Namespace) -> None:
    """`mfg-egta players`."""
    sizes = sorted({whole(n, "--players", 1, MAX_PLAYERS) for n in arguments.players})
    result = load_run(arguments.folder)
    out = arguments.out or arguments.folder
    make_folder(out)
    estimates = []
    for e in finite_player_regrets(result, sizes, arguments.episodes, arguments.seed):
        estimates.append(e)
        say(
            f"{e.players:>8,} players: gain {e.gain:.4g} (95% interval {e.low:.4g} to {e.high:.4g})"
        )
    write_estimates(estimates, result.regret, out / "finite-players")
    say_wrapped(
        "Each gain is a lower bound on that game's regret. "
        f"The mean field game's is {result.regret:.4g}."
    )
    say(f"table and figure: {out / 'finite-players'}.csv, .pdf, .png")


COMMANDS: dict[str, Callable[[Namespace], int | None]] = {
    **{command.__name__: command for command in (train, resume, report, export, sweep, players)},
    "list": list_components,
    "examples": write_examples,
}


class Terminated(KeyboardInterrupt):
    """SIGTERM, which stops a run as Ctrl-C does."""


def _terminate(*_: object) -> None:
    raise Terminated


def _stop(message: str, error: BaseException, status: int) -> int:
    say("\n".join([f"mfg-egta: {message}", *getattr(error, "__notes__", [])]), sys.stderr)
    return status


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 2 for bad input, 1 for a failure, 128 + N after signal N."""
    previous = signal.signal(signal.SIGTERM, _terminate)
    try:
        with warnings_as_notes():
            arguments = make_parser().parse_args(argv)
            return COMMANDS[arguments.command](arguments) or 0
    except InputError as error:
        return _stop(f"error: {error}", error, 2)
    except OracleError as error:
        return _stop(f"error: {error}. The iterations before it are saved.", error, 1)
    except (OSError, MemoryError) as error:
        if is_from_users_env(error):
            raise
        return _stop(f"error: {str(error) or 'out of memory'}", error, 1)
    except KeyboardInterrupt as error:
        number = signal.SIGTERM if isinstance(error, Terminated) else signal.SIGINT
        return _stop("stopped.", error, 128 + number)
    finally:
        signal.signal(signal.SIGTERM, previous)
