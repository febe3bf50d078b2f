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
from egta.cli import display
from egta.cli.display import quoted, say, say_wrapped
from egta.components import SIMULATORS
from egta.players import Players, finite_player_regrets, write_estimates
from egta.reports.page import write_report
from egta.reports.tables import export as export_tables
from egta.resources import Execution
from egta.result import Result
from egta.runs.folder import RunFolder, find_runs, load_run, version_of
from egta.runs.storage import make_folder, write_bytes
from egta.settings.config import Config, resolve
from egta.settings.layers import Layer, assignment_layer, file_layer, make_layer, parse_value
from egta.solvers.catalog import SOLVERS
from egta.training import Job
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
_TYPES = {"DIR": Path, "FILE": Path, "K": parse_value, "N": parse_value}  # any other is text


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _flag(command: Any, usage: str, explanation: str, **options: Any) -> None:
    """Add a flag such as "--out DIR". Its placeholder says how the value is read."""
    name, _, metavar = usage.partition(" ")
    if metavar:
        options = {"metavar": metavar, "type": _TYPES.get(metavar), **options}
    command.add_argument(name, help=explanation, **options or {"action": "store_true"})


def _add_settings(command: ArgumentParser) -> None:
    for name, (metavar, explanation) in _SETTING_FLAGS.items():
        command.add_argument(f"--{name}", metavar=metavar, help=explanation)
    _flag(command, "--start RUN", "begin from the solution of a game with the same shapes")
    _flag(command, "--reference", "log the mean field's distance from the reference equilibrium")
    explanation = "any setting or option, such as oracle.steps=50000; may be repeated"
    _flag(command, "--set KEY=VALUE", explanation, action="append", default=[])


def _make_parser() -> ArgumentParser:
    """The parser of `mfg-egta`. It raises `InputError` where argparse would exit."""
    purpose = "Solve mean field games by EGTA, with deep-RL best responses."
    parser = _Parser(prog="mfg-egta", description=purpose)
    parser.add_argument("--version", action="version", version=f"mfg-egta {version_of('mfg-egta')}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> ArgumentParser:
        # An abbreviation that works today would break when a later release adds a flag.
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    train = command("train", "Solve a game, and write a run folder.")
    _flag(train, "--config FILE", "a TOML file, or a run's config.json")
    _add_settings(train)
    _flag(train, "--out DIR", "default: a new folder in runs/")
    _flag(train, "--resume", "carry on if DIR holds this run, and else start it")

    resume = command("resume", "Carry on a stopped run, or extend a finished one.")
    resume.add_argument("folder", type=Path, metavar="DIR")
    _flag(resume, "--iterations K", "the new total")
    for running in (train, resume):
        explanation = "my_module:f, which gets each iteration's result, and returns False to stop"
        _flag(running, "--callback F", explanation)
        _flag(running, "--workers N", "processes to work in (default: 1)")
        _flag(running, "--ray ADDRESS", "put the workers on a Ray cluster: HOST:PORT or auto")

    report = command("report", "Compare runs, and write the figures as PDF and PNG.")
    report.add_argument("folders", type=Path, nargs="+", metavar="DIR", help="runs, or sweeps")
    _flag(report, "--out DIR", "default: a lone DIR itself, else report/")
    _flag(report, "--coordinates C", "the state's coordinates, by name or number", nargs="+")

    export = command("export", "Write a run's history, outcomes, distribution and policy as CSV.")
    export.add_argument("folder", type=Path, metavar="RUN")
    _flag(export, "--out DIR", "default: tables/ in the run")

    sweep = command("sweep", "Run a grid of settings. Run it again to finish what is left.")
    sweep.add_argument("file", type=Path, metavar="F", help="a config file with a [sweep] table")
    sweep.add_argument("--out", type=Path, metavar="DIR", required=True)
    where = sweep.add_mutually_exclusive_group()
    _flag(where, "--workers N", "default: one a core, as memory allows")
    _flag(where, "--ray ADDRESS", "a running Ray cluster: HOST:PORT or auto")
    _add_settings(sweep)

    players = command("players", "Estimate a run's regret among finitely many players.")
    players.add_argument("folder", type=Path, metavar="DIR")
    sizes = [10, 30, 100, 300, 1000, 3000, 10_000]
    explanation = "in each population (default: seven sizes from 10 to 10,000)"
    _flag(players, "--players N", explanation, nargs="+", default=sizes)
    _flag(players, "--episodes N", "default: 1000", default=1000)
    _flag(players, "--seed N", "default: 0", default=0)
    _flag(players, "--out DIR", "default: the run's folder")

    listing = command("list", "Show the games, oracles and solvers, with their options.")
    kinds = "only games, oracles, solvers, simulators or loops"
    listing.add_argument("kind", nargs="?", help=kinds)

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
    return [make_layer(flags), *map(assignment_layer, arguments.set)]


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


def _run(folder: Path, arguments: Namespace, run: Callable[[Job], Result]) -> None:
    """Print a run's progress and summary. If it is cut short, add a note on how to carry on."""
    callback = None if arguments.callback is None else load_plugin(arguments.callback)
    how = Execution(callback, arguments.workers, arguments.ray)
    try:
        with _keeping_interrupts(), closing(display.Progress(folder)) as progress:
            result = run(Job(RunFolder(folder), how, progress))
    except (KeyboardInterrupt, OSError, MemoryError) as error:
        if RunFolder(folder).config.exists():
            command = f"mfg-egta resume {quoted(folder)}"
            error.add_note(f"Whole iterations are saved. Carry on with: {command}")
        raise
    display.summarise(result, folder)


def train(arguments: Namespace) -> None:
    path = arguments.config
    layers = [file_layer(path) if path else Layer(), *_flag_layers(arguments)]
    config = resolve(layers)
    out = _out_folder(arguments, layers, config)
    altered = any({"game", "oracle", "method"} & set(layer.values) for layer in layers[1:])
    recorded = None if altered else layers[0].hyperparameters
    _run(out, arguments, lambda job: job.start(config, arguments.resume, recorded))


def resume(arguments: Namespace) -> None:
    _run(arguments.folder, arguments, lambda job: job.resume(arguments.iterations))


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
    how = Execution(None, arguments.workers, arguments.ray)
    backend: sweeps.Backend = partial(sweeps.run_locally, workers=how.workers)
    if how.ray is not None:
        backend = partial(sweeps.run_on_ray, address=how.ray)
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
    "list": lambda arguments: display.list_components(arguments.kind),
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
        with _keeping_interrupts(), display.warnings_as_notes():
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
