"""Time and peak memory on large grids, and with many players or scenarios."""

from benchmarks.games import SHOCKED
from benchmarks.harness.job import Job
from benchmarks.harness.results import Runs
from benchmarks.harness.tables import table
from benchmarks.measures import solving


def _grid(side: int, **options: str) -> dict:
    game_options = {"size": side, "horizon": 50}
    return {"game": "beach-bar-2d", "game_options": game_options, "iterations": 30, **options}


def _stationary(side: int) -> dict:
    return {"game": "stationary beach-bar-2d", "game_options": {"size": side}, "iterations": 20}


def _players(players: int) -> dict:
    return {
        "game": "linear-quadratic, dim 2",
        "oracle": "ppo",
        "oracle_options": {"steps": 2000},
        "sampling": {"players": players, "planner": False},
        "iterations": 3,
    }


def _scenarios(scenarios: int) -> dict:
    return {
        "game": SHOCKED,
        "game_options": {"horizon": 5},
        "oracle": "planner",
        "oracle_options": {"states": 8 * scenarios},
        "sampling": {"scenarios": scenarios, "planner": False},
        "iterations": 1,
    }


PAPER = {"solver": "regularized-rd", "loop": "paper"}
CASES = {
    "32 x 32, `regularized-rd` in the paper's loop": (_grid(32, **PAPER), 1),
    "100 x 100, the same": (_grid(100, **PAPER), 5),
    "100 x 100, the defaults": (_grid(100), 46),
    "stationary, 32 x 32": (_stationary(32), 12),
    "stationary, 64 x 64": (_stationary(64), 55),
    "2,000 players a strategy": (_players(2000), 13),
    "20,000 players a strategy": (_players(20_000), 45),
    "128 scenarios": (_scenarios(128), 8),
    "1,280 scenarios": (_scenarios(1280), 65),
}


def jobs(smoke: bool) -> list[Job]:
    cases = {"a tiny grid": (_grid(3) | {"iterations": 1}, 0)} if smoke else CASES
    return [
        Job(solving.solve, arguments, seconds, label, measures_memory=True)
        for label, (arguments, seconds) in cases.items()
    ]


def tables(runs: Runs) -> dict[str, str]:
    rows = [[run[key] for key in ("label", "iterations", "seconds", "peak_mb")] for run in runs]
    return {"cost": table(["case", "iterations", "CPU seconds", "peak MB"], rows)}
