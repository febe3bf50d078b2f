"""The commands and their flags."""

import argparse
from pathlib import Path
from typing import NoReturn

from egta.baselines import METHODS
from egta.components import SIMULATORS
from egta.runs.folder import version_of
from egta.settings.layers import parse_value
from egta.solvers.catalog import SOLVERS
from mfg_envs.games.catalog import GAMES
from mfg_envs.validation import InputError
from oracles.catalog import ORACLES

# Flags that are settings: their placeholder and their help.
SETTING_FLAGS = {
    "game": ("G", f"{', '.join(GAMES)}, or my_module:make (default: beach-bar-1d)"),
    "size": ("N", "the number of states in 1-D, the side in 2-D (default: 50 in 1-D)"),
    "horizon": ("T", "steps in an episode, or inf for a stationary game (default: 20 in 1-D)"),
    "method": ("M", f"{', '.join(METHODS)} (default: egta)"),
    "oracle": (
        "O",
        f"{', '.join(ORACLES)}, or my_module:MyOracle "
        "(default: ppo; for munchausen, dqn; for tabular fp, exact)",
    ),
    "solver": ("S", f"{', '.join(SOLVERS)}, or my_module:MySolver (default: surrogate-rd)"),
    "simulator": ("S", f"{', '.join(SIMULATORS)} (default: exact in a tabular game, else sampled)"),
    "loop": ("L", "auto, with soft strategies and start regions, or paper (default: auto)"),
    "iterations": ("K", "default: 20; with a deep oracle, 36 if tabular and otherwise 15"),
    "tolerance": ("R", "stop sooner, once regret, or the 95%% high of its estimate, is at most R"),
    "seed": ("N", "default: 0"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _add_settings(command: argparse.ArgumentParser) -> None:
    for name, (metavar, explanation) in SETTING_FLAGS.items():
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


def make_parser() -> argparse.ArgumentParser:
    """The parser of `mfg-egta`. It raises `InputError` where argparse would exit."""
    parser = _Parser(
        prog="mfg-egta", description="Solve mean field games by EGTA, with deep-RL best responses."
    )
    parser.add_argument("--version", action="version", version=f"mfg-egta {version_of('mfg-egta')}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, explanation: str) -> argparse.ArgumentParser:
        # An abbreviation that works today would break when a later release adds a flag.
        return commands.add_parser(
            name, help=explanation, description=explanation, allow_abbrev=False
        )

    train = command("train", "Solve a game, and write a run folder.")
    train.add_argument(
        "--config", type=Path, metavar="F", help="a TOML file, or a run's config.json"
    )
    _add_settings(train)
    train.add_argument("--out", type=Path, metavar="DIR", help="default: a new folder in runs/")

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
