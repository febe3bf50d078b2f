"""PPO on three populations in continuous space, where the truth is unknown."""

from benchmarks.harness.job import Job
from benchmarks.harness.results import Runs
from benchmarks.harness.tables import table
from benchmarks.measures import particles
from benchmarks.suite.sizes import tiny_particles


def jobs(smoke: bool) -> list[Job]:
    arguments = {"game": "chasing-continuous", "oracle": "ppo", "seed": 0, "iterations": 10}
    if smoke:
        arguments |= tiny_particles("ppo")
    return [Job(particles.reported, arguments, 250, "ppo")]


def tables(runs: Runs) -> dict[str, str]:
    keys = ("label", "start", "regret", "regret_high", "seconds")
    columns = ["oracle", "start", "reported regret", "its 95% upper limit", "CPU seconds"]
    return {"regret": table(columns, [[run[key] for key in keys] for run in runs])}
