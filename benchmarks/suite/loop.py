"""With the exact oracle: each option of the loop, and the way to a small regret."""

from collections.abc import Iterator

from benchmarks import games
from benchmarks.harness.job import Job
from benchmarks.harness.results import Run, Runs
from benchmarks.harness.tables import table
from benchmarks.measures import solving
from benchmarks.suite.sizes import SHORT

GAMES = (games.DEFAULT_JOB, games.LARGE_RING, games.LARGE_TORUS, games.CHASING, games.FLOOR_PLAN)
OPTIONS = {
    "default": {},
    "`soft` false": {"loop_options": {"soft": False}},
    "`regions` 1": {"loop_options": {"regions": 1}},
    "`columns` 1000": {"loop_options": {"columns": 1000}},
    "the solver's `inertia` 0": {"solver_options": {"inertia": 0}},
    "the solver `regularized-rd`": {"solver": "regularized-rd"},
    "the paper's loop": {"loop": "paper"},
}
GOAL = 0.01
LEARNING_RATES = [0.6, 0.5, 0.7, 0.4, 0.8, 0.3, 1.0, 0.2, 1.2, 1.5]  # the likeliest first
METHODS = {
    "default": (solving.solve, {}),
    "`regions` 1": (solving.solve, {"loop_options": {"regions": 1}}),
    "`newton`": (solving.solve, {"solver": "newton"}),
    "`newton`, the paper's loop": (solving.solve, {"solver": "newton", "loop": "paper"}),
    "FP": (solving.fictitious_play, {}),
    "tuned OMD": (solving.tuned_mirror_descent, {"learning_rates": LEARNING_RATES}),
}
TINY = {"iterations": 2, **SHORT}


def race_jobs(game: str, smoke: bool) -> list[Job]:
    """A run of each method until its regret is at most the goal."""
    limits = {"game": game, "iterations": 5000, "tolerance": GOAL, **(TINY if smoke else {})}
    return [
        Job(function, limits | options, 3.5, label)
        for label, (function, options) in METHODS.items()
    ]


def jobs(smoke: bool) -> list[Job]:
    listed = [
        Job(solving.solve, {"game": game, **options, **(TINY if smoke else {})}, 1.5, label)
        for label, options in OPTIONS.items()
        for game in (GAMES[-1:] if smoke else GAMES)
    ]
    for game in (games.LARGE_RING,) if smoke else (games.LARGE_RING, games.LARGE_TORUS):
        listed += race_jobs(game, smoke)
    for game in (games.DEFAULT_JOB,) if smoke else games.PAPER_GAMES:
        listed.append(Job(solving.reference, {"game": game}, 0.5))
    return listed


def _iterations(run: Run) -> str:
    cost = f"{run['iterations']:,} ({run['seconds']:.2f} s)"
    return cost if run["regret"] <= GOAL else f"over {cost}"


def tables(runs: Runs) -> dict[str, str]:
    options = runs.where(function="solving.solve", tolerance=None)
    race, references = runs.where(tolerance=GOAL), runs.where(function="solving.reference")
    regrets = [[label, *group.values("regret")] for label, group in options.by("label").items()]
    costs = [[label, *map(_iterations, group)] for label, group in race.by("label").items()]
    worst = [max(references.values(key)) for key in ("regret", "iterations", "seconds")]
    return {
        "options": table(["loop", *options.by("game")], regrets),
        "race": table(["method", *race.by("game")], costs),
        "reference": table(
            ["games", "regret", "steps", "CPU seconds"], [[len(references), *worst]]
        ),
    }


def failures(runs: Runs, smoke: bool) -> Iterator[str]:
    for run in runs.where(function="solving.reference"):
        if run["regret"] > 1e-8:
            yield f"the reference equilibrium of {run['game']} has a regret of {run['regret']}"
