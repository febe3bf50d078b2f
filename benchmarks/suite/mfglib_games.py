"""EGTA, mirror descent and fictitious play on MFGLib's ten games."""

from benchmarks.games import MFGLIB_GAMES
from benchmarks.harness.job import Job
from benchmarks.harness.results import Runs
from benchmarks.harness.tables import number, table
from benchmarks.measures import solving

METHODS = {
    "EGTA": (solving.solve, 8),
    "OMD": (solving.mirror_descent, 1),
    "FP": (solving.fictitious_play, 1),
}


def jobs(smoke: bool) -> list[Job]:
    iterations = 1 if smoke else 50
    return [
        Job(function, {"game": game, "iterations": iterations}, seconds, label, ("mfglib",))
        for game in (["left_right"] if smoke else MFGLIB_GAMES)
        for label, (function, seconds) in METHODS.items()
    ]


def tables(runs: Runs) -> dict[str, str]:
    rows = [
        [game, *(f"{number(run['regret'])} ({run['seconds']:.2f} s)" for run in group)]
        for game, group in runs.by("game").items()
    ]
    return {"regret": table(["environment", *runs.by("label")], rows)}
