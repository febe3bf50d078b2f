"""Sampled payoffs: the error against the number of players, and the cost of a run."""

from collections.abc import Iterator
from statistics import mean, median

import numpy as np

from benchmarks.harness.job import Job
from benchmarks.harness.results import Runs
from benchmarks.harness.tables import table
from benchmarks.measures import empirical_game, solving
from benchmarks.suite.sizes import seeds

GAME = "1-D(10, 10)"
PLAYERS = (100, 1000, 10_000, 100_000)
# The solver and the loop, the number of seeds, and the estimated seconds.
RUNS = [
    ("regularized-rd", "paper", 3, 4),
    ("surrogate-rd", "paper", 3, 5),
    ("surrogate-rd", "auto", 1, 45),
]


def jobs(smoke: bool) -> list[Job]:
    listed = []
    for players in PLAYERS:
        arguments = {"game": GAME, "players": players, "repeats": 1 if smoke else 100}
        listed.append(Job(empirical_game.sampling_error, arguments, 1 + players / 5000))
    for solver, loop, count, seconds in RUNS:
        arguments = {"game": GAME, "solver": solver, "loop": loop, "iterations": 1 if smoke else 12}
        arguments["sampling"] = {"players": 100 if smoke else 10_000}
        for seed in seeds(count, smoke):
            listed.append(Job(solving.solve, arguments | {"seed": seed}, seconds, solver + loop))
    return listed


def _slope(runs: Runs) -> float:
    """That of the error on a log-log plot. The fewest players are left out, for their bias."""
    errors = Runs(runs.where(function="empirical_game.sampling_error")[1:])
    return np.polyfit(np.log(errors.values("players")), np.log(errors.values("error")), 1)[0]


def tables(runs: Runs) -> dict[str, str]:
    errors = runs.where(function="empirical_game.sampling_error")
    columns = ["players", *(f"{players:,}" for players in errors.values("players")), "slope"]
    rows = []
    for group in runs.where(function="solving.solve").by("label").values():
        late = median(mean(curve["regret"][-5:]) for curve in group.values("curve"))
        cost = [group.median("rollouts") / 1e6, group.median("seconds")]
        rows.append([group[0]["solver"], group[0]["loop"], len(group), *cost, late])
    return {
        "error": table(columns, [["error", *errors.values("error"), _slope(runs)]]),
        "cost": table(
            ["solver", "loop", "seeds", "million rollouts", "CPU seconds", "regret"], rows
        ),
    }


def failures(runs: Runs, smoke: bool) -> Iterator[str]:
    """An error that does not fall as 1/sqrt(n) is a bias. One repeat cannot show that."""
    if not smoke and abs(_slope(runs) + 0.5) > 0.1:
        yield f"the sampling error falls with a slope of {_slope(runs):.2f}, and not -0.5"
