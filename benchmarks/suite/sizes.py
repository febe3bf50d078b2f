"""The seeds and the tiny sizes that benchmarks share, and the job of one tabular run."""

from typing import Any

from benchmarks.harness.job import Job
from benchmarks.measures import solving

SHORT = {"game_options": {"horizon": 3}}


def seeds(count: int, smoke: bool) -> range:
    return range(1 if smoke else count)


def tiny_oracle(oracle: str) -> dict[str, Any]:
    """Arguments that make each best response take next to no time."""
    options = {"exact": {}, "planner": {"states": 256}}.get(oracle, {"steps": 300})
    return {"oracle_options": options, "iterations": 1}


def tiny_particles(oracle: str) -> dict[str, Any]:
    """The same for a whole run on a particle game."""
    sampling = {"players": 50, "planner": False}
    return tiny_oracle(oracle) | {"game_options": {"horizon": 2}, "sampling": sampling}


def tabular_job(game: str, oracle: str, seed: int, seconds: float, smoke: bool) -> Job:
    """A run at the defaults, except that `exact` gets the RL oracles' 36 iterations."""
    arguments = {"game": game, "oracle": oracle, "seed": seed, "iterations": 36}
    if smoke:
        arguments |= tiny_oracle(oracle) | SHORT
    return Job(solving.solve, arguments, seconds, label=oracle)
