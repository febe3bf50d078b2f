"""PPO and the planner on a particle game with discrete actions."""

from benchmarks.harness.job import Job
from benchmarks.harness.results import Runs
from benchmarks.suite.particles import failures, regret_table, scored_job
from benchmarks.suite.sizes import seeds

__all__ = ["failures", "jobs", "tables"]

SECONDS = {"ppo": 80, "planner": 70}


def jobs(smoke: bool) -> list[Job]:
    return [
        scored_job("charging", oracle, seed, seconds, smoke)
        for oracle, seconds in SECONDS.items()
        for seed in seeds(3, smoke)
    ]


def tables(runs: Runs) -> dict[str, str]:
    return {"regret": regret_table(runs)}
