"""Games with common noise, against exact regrets and closed forms."""

from benchmarks.games import SHOCKED
from benchmarks.harness.job import Job
from benchmarks.harness.results import Runs
from benchmarks.harness.tables import table
from benchmarks.measures import particles
from benchmarks.suite.particles import regret_table
from benchmarks.suite.rl import oracle_jobs, oracle_table
from benchmarks.suite.sizes import tiny_particles

CLOSING = "beach-bar-closing"
SHOCK_SECONDS = {"ppo": 150, "planner": 160}
# The game and its horizon; the iterations, scenarios and planner's states; estimated seconds.
CLOSED_FORMS = [
    ("common risk", 20, (4, 128, 4096), 40),
    ("investors", 1, (5, 1024, 16_384), 26),
    ("investors", 2, (4, 512, 16_384), 24),
]
PUBLISHED_ERRORS = {"common risk": 0.058, "investors": 0.085}  # by Min and Hu (2021)


def _tiny(oracle: str) -> dict:
    arguments = tiny_particles(oracle)
    arguments["sampling"]["scenarios"] = 2
    return arguments


def jobs(smoke: bool) -> list[Job]:
    listed = oracle_jobs(CLOSING, 1, (2, 17, 17), smoke)
    for oracle, seconds in SHOCK_SECONDS.items():
        arguments = {"oracle": oracle, "seed": 0, **(_tiny(oracle) if smoke else {})}
        listed.append(Job(particles.shocked, arguments, seconds))
    for game, horizon, (iterations, scenarios, states), seconds in CLOSED_FORMS:
        arguments = {
            "game": game,
            "game_options": {"horizon": horizon},
            "oracle": "planner",
            "oracle_options": {"states": states},
            "sampling": {"planner": False, "scenarios": scenarios},
            "iterations": iterations,
            "seed": 0,
        }
        if smoke:
            arguments |= _tiny("planner") | {"paths": 1}
        listed.append(Job(particles.action_error, arguments, seconds))
    return listed


def tables(runs: Runs) -> dict[str, str]:
    shocked = Runs(run | {"game": SHOCKED} for run in runs.where(function="particles.shocked"))
    rows = []
    for run in runs.where(function="particles.action_error"):
        errors = f"{run['error']:.1%}", f"{PUBLISHED_ERRORS[run['game']]:.1%}"
        sizes = run["horizon"], run["sampling"]["scenarios"]
        rows.append([run["game"], *sizes, *errors, run["seconds"]])
    columns = ["game", "time steps", "scenarios", "our error", "Min and Hu's", "CPU seconds"]
    return {
        "closing": oracle_table(runs.where(game=CLOSING)),
        "shock": regret_table(shocked),
        "closed_forms": table(columns, rows),
    }
