"""PPO and the planner on a particle game with discrete actions."""

from benchmarks.harness.job import Job
from benchmarks.harness.results import Runs
from benchmarks.suite.particles import failures, regret_table, scored_job
from benchmarks.suite.sizes import seeds

__all__ = ["failures", "jobs", "tables"]


def jobs(smoke: bool) -> list[Job]:
    learned = [scored_job("charging", "ppo", seed, 90, smoke) for seed in seeds(3, smoke)]
    return [*learned, scored_job("charging", "planner", 0, 70, smoke)]


def tables(runs: Runs) -> dict[str, str]:
    return {"regret": regret_table(runs)}
