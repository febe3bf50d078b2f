"""The commands: their flags, what each does, and `main`, which turns errors into a status."""

import itertools
import re
import signal
import sys
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from egta import sweeps
from egta.baselines import METHODS
from egta.cli.display import (
    Progress,
    list_components,
    quoted,
    say,
    say_wrapped,
    summarise,
    warnings_as_notes,
)
from egta.components import SIMULATORS
from egta.players import Players, finite_player_regrets, write_estimates
from egta.reports.page import write_report
from egta.reports.tables import export as export_tables
from egta.resources import Resources
from egta.result import Result
from egta.runs.folder import RunFolder, find_runs, load_run, version_of
from egta.runs.storage import make_folder, write_bytes
from egta.settings.config import Config, resolve
from egta.settings.layers import (
    Layer,
    make_layer,
    parse_assignment,
    parse_value,
    read_table,
    table_layer,
)
from egta.solvers.catalog import SOLVERS
from egta.training import Listener, resume_run, start_run
from mfg_envs.games.catalog import GAMES
from mfg_envs.names import load_plugin
from mfg_envs.validation import InputError, is_from_users_env, validate
from oracles import OracleError
from oracles.catalog import ORACLES

# Flags that are settings: their placeholder and their help.
_SETTING_FLAGS = {
    "game": ("G", f"{', '.join(GAMES)}, or my_module:make (default: beach-bar-1d)"),
    "size": ("N", "the number of states in 1-D, the side in 2-D (default: 50 in 1-D)"),
    "horizon": ("T", "steps in an episode, or inf for a stationary game (default: 20 in 1-D)"),
    "method": ("M", f"{', '.join(METHODS)} (default: egta)"),
    "oracle": (
        "O",
        f"{', '.join(ORACLES)}, or my_module:MyOracle "
        "(default: ppo; for munchausen or a Discrete EnvGame, dqn; for tabular fp, exact)",
    ),
    "solver": ("S", f"{', '.join(SOLVERS)}, or my_module:MySolver (default: surrogate-rd)"),
    "simulator": ("S", f"{', '.join(SIMULATORS)} (default: exact in a tabular game, else sampled)"),
    "loop": ("L", "auto, with soft strategies and start regions, or paper (default: auto)"),
    "iterations": ("K", "default: 20; with a deep oracle, 36 if tabular and otherwise 15"),
    "tolerance": ("R", "stop sooner, once regret, or the 95%% high of its estimate, is at most R"),
    "seed": ("N", "default: 0"),
}


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _add_settings(command: ArgumentParser) -> None:
    for name, (metavar, explanation) in _SETTING_FLAGS.items():
        command.add_argument(f"--{name}", metavar=metavar, help=explanation)
    command.add_argument(
        "--start", metavar="RUN", help="begin from the solution of a game with the same shapes"
    )
    command.add_argument(
        "--reference",
        action="store_true",
        help="log the mean field's distance from the reference equilibrium",
    )
    command.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="any setting or option, such as oracle.steps=50000; may be repeated",
    )


def _make_parser() -> ArgumentParser:
    """The parser of `mfg-egta`. It raises `InputError` where argparse would exit."""
    parser = _Parser(
        prog="mfg-egta", description="Solve mean field games by EGTA, with deep-RL best responses."
    )
    parser.add_argument("--version", action="version", version=f"mfg-egta {version_of('mfg-egta')}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> ArgumentParser:
        # An abbreviation that works today would break when a later release adds a flag.
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    train = command("train", "Solve a game, and write a run folder.")
    train.add_argument(
        "--config", type=Path, metavar="F", help="a TOML file, or a run's config.json"
    )
    _add_settings(train)
    train.add_argument("--out", type=Path, metavar="DIR", help="default: a new folder in runs/")
    train.add_argument(
        "--resume", action="store_true", help="carry on if DIR holds this run, and else start it"
    )

    resume = command("resume", "Carry on a stopped run, or extend a finished one.")
    resume.add_argument("folder", type=Path, metavar="DIR")
    resume.add_argument("--iterations", type=parse_value, metavar="K", help="the new total")
    for running in (train, resume):
        running.add_argument(
            "--callback",
            metavar="F",
            help="my_module:f, which gets each iteration's result, and returns False to stop",
        )
        running.add_argument(
            "--workers", type=parse_value, metavar="N", help="processes to work in (default: 1)"
        )
        running.add_argument(
            "--ray", metavar="ADDRESS", help="put the workers on a Ray cluster: HOST:PORT or auto"
        )

    report = command("report", "Compare runs, and write the figures as PDF and PNG.")
    report.add_argument("folders", type=Path, nargs="+", metavar="DIR", help="runs, or sweeps")
    report.add_argument(
        "--out", type=Path, metavar="DIR", help="default: a lone DIR itself, else report/"
    )
    report.add_argument(
        "--coordinates", nargs="+", metavar="C", help="the state's coordinates, by name or number"
    )

    export = command("export", "Write a run's history, outcomes, distribution and policy as CSV.")
    export.add_argument("folder", type=Path, metavar="RUN")
    export.add_argument("--out", type=Path, metavar="DIR", help="default: tables/ in the run")

    sweep = command("sweep", "Run a grid of settings. Run it again to finish what is left.")
    sweep.add_argument("file", type=Path, metavar="F", help="a config file with a [sweep] table")
    sweep.add_argument("--out", type=Path, metavar="DIR", required=True)
    where = sweep.add_mutually_exclusive_group()
    where.add_argument(
        "--workers", type=parse_value, metavar="N", help="default: one a core, as memory allows"
    )
    where.add_argument("--ray", metavar="ADDRESS", help="a running Ray cluster: HOST:PORT or auto")
    _add_settings(sweep)

    players = command("players", "Estimate a run's regret among finitely many players.")
    players.add_argument("folder", type=Path, metavar="DIR")
    players.add_argument(
        "--players",
        type=parse_value,
        nargs="+",
        default=[10, 30, 100, 300, 1000, 3000, 10_000],
        metavar="N",
        help="in each population (default: seven sizes from 10 to 10,000)",
    )
    players.add_argument("--episodes", type=parse_value, default=1000, help="default: 1000")
    players.add_argument("--seed", type=parse_value, default=0, help="default: 0")
    players.add_argument("--out", type=Path, metavar="DIR", help="default: the run's folder")

    listing = command("list", "Show the games, oracles and solvers, with their options.")
    listing.add_argument(
        "kind", nargs="?", help="only games, oracles, solvers, simulators or loops"
    )

    examples = command("examples", "Write the examples out.")
    examples.add_argument("folder", type=Path, metavar="DIR", help="the manual calls it examples")
    return parser


def _flag_layers(arguments: Namespace) -> list[Layer]:
    """The flags, then each --set in turn."""
    given = {name: getattr(arguments, name) for name in _SETTING_FLAGS}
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
    if arguments.resume:
        raise InputError("--resume needs --out, the folder of the run to start or to carry on")
    how = config["oracle"]["name"] if "solver" in config else config["method"]
    name = f"{config['game']['name']}-{how}-{time.strftime('%Y%m%d-%H%M%S')}"
    stem = re.sub(r"[^\w-]", "-", name)
    candidates = (Path("runs", stem if n == 1 else f"{stem}-{n}") for n in itertools.count(1))
    return next(path for path in candidates if not path.exists())


def _how_to_run(arguments: Namespace) -> dict[str, Any]:
    """The flags of `train` and `resume` that are no settings."""
    callback = None if arguments.callback is None else load_plugin(arguments.callback)
    return {"callback": callback, "resources": Resources(arguments.workers, arguments.ray)}


@contextmanager
def _keeping_interrupts() -> Iterator[None]:
    """Raise an interrupt in place of any error that it causes, as in the cleanup of `np.savez`."""
    try:
        yield
    except Exception as error:
        cause: BaseException | None = error
        while cause is not None:
            if isinstance(cause, KeyboardInterrupt):
                raise cause from None
            cause = cause.__context__
        raise


def _run_with_progress(folder: Path, run: Callable[[Listener], Result]) -> None:
    """Print a run's progress and summary. If it is cut short, add a note on how to carry on."""
    try:
        with _keeping_interrupts(), closing(Progress(folder)) as progress:
            result = run(progress)
    except (KeyboardInterrupt, OSError, MemoryError) as error:
        if RunFolder(folder).config.exists():
            error.add_note(
                f"Whole iterations are saved. Carry on with: mfg-egta resume {quoted(folder)}"
            )
        raise
    summarise(result, folder)


def train(arguments: Namespace) -> None:
    path = arguments.config
    layers = [table_layer(read_table(path), path) if path else Layer(), *_flag_layers(arguments)]
    config = resolve(layers)
    out = _out_folder(arguments, layers, config)
    altered = any({"game", "oracle", "method"} & set(layer.values) for layer in layers[1:])
    recorded = None if altered else layers[0].hyperparameters
    how = _how_to_run(arguments)
    run = partial(start_run, config, out, recorded=recorded, resume=arguments.resume, **how)
    _run_with_progress(out, run)


def resume(arguments: Namespace) -> None:
    run = partial(resume_run, arguments.folder, arguments.iterations, **_how_to_run(arguments))
    _run_with_progress(arguments.folder, run)


def report(arguments: Namespace) -> None:
    """`mfg-egta report`. A folder stands for all the runs below it."""
    runs = [run for folder in arguments.folders for run in find_runs(folder)]
    default = arguments.folders[0] if len(arguments.folders) == 1 else Path("report")
    page = write_report(runs, arguments.out or default, coordinates=arguments.coordinates)
    say(f"report:  {page}\nfigures: {page.parent / 'figures'}")


def export(arguments: Namespace) -> None:
    say(f"tables: {export_tables(arguments.folder, arguments.out or arguments.folder / 'tables')}")


def sweep(arguments: Namespace) -> int:
    """`mfg-egta sweep`. Returns the exit status, which is 1 if a cell failed."""
    resources = Resources(arguments.workers, arguments.ray)
    backend: sweeps.Backend = partial(sweeps.run_locally, workers=resources.workers)
    if resources.ray is not None:
        backend = partial(sweeps.run_on_ray, address=resources.ray)
    cells = sweeps.read_cells(arguments.file, _flag_layers(arguments), arguments.out)
    try:
        cells = sweeps.run_sweep(cells, arguments.out, backend, say)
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
    sizes = sorted({validate(n, Players, "--players") for n in arguments.players})
    result = load_run(arguments.folder, trust=True)
    out = arguments.out or arguments.folder
    make_folder(out)
    estimates = []
    for estimate in finite_player_regrets(result, sizes, arguments.episodes, arguments.seed):
        estimates.append(estimate)
        interval = f"95% interval {estimate.low:.4g} to {estimate.high:.4g}"
        say(f"{estimate.players:>8,} players: gain {estimate.gain:.4g} ({interval})")
    write_estimates(estimates, result.regret, out / "finite-players")
    say_wrapped(
        "Each gain is a lower bound on that game's regret. "
        f"The mean field game's is {result.regret:.4g}."
    )
    say(f"table and figure: {out / 'finite-players'}.csv, .pdf, .png")


def examples(arguments: Namespace) -> None:
    """`mfg-egta examples`. A file that the user has changed is never overwritten."""
    folder = arguments.folder
    # A wheel has the examples inside the package, and a clone beside it.
    package = Path(__file__).resolve().parents[1]
    home = package / "examples" if (package / "examples").is_dir() else package.parent / "examples"
    paths = sorted(path for path in home.iterdir() if path.suffix in (".py", ".toml"))
    files = {path.name: path.read_bytes() for path in paths}
    for name, data in files.items():
        if (path := folder / name).exists() and not (path.is_file() and path.read_bytes() == data):
            raise InputError(f"{path} exists and differs from the example: choose another folder")
    make_folder(folder)
    for name, data in files.items():
        write_bytes(folder / name, data)
    say_wrapped(f"wrote {', '.join(files)}")
    say(f"try: mfg-egta train --config {quoted(folder / 'four-rooms.toml')}")


COMMANDS: dict[str, Callable[[Namespace], int | None]] = {
    **{f.__name__: f for f in (train, resume, report, export, sweep, players, examples)},
    "list": lambda arguments: list_components(arguments.kind),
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
        with _keeping_interrupts(), warnings_as_notes():
            arguments = _make_parser().parse_args(argv)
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
        sys.unraisablehook = lambda _: None  # a ZipFile that it cut short fails as it is collected
        number = signal.SIGTERM if isinstance(error, Terminated) else signal.SIGINT
        return _stop("stopped.", error, 128 + number)
    finally:
        signal.signal(signal.SIGTERM, previous)
