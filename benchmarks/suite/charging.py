"""PPO and the planner on a particle game with discrete actions."""

from dataclasses import replace

from benchmarks.harness.job import Job
from benchmarks.harness.results import Runs
from benchmarks.harness.tables import spread, table
from benchmarks.suite.particles import failures, regret_table, scored_job
from benchmarks.suite.sizes import seeds

__all__ = ["failures", "jobs", "tables"]

SECONDS = {"ppo": 80, "planner": 70}
INERTIA = 0.35


def jobs(smoke: bool) -> list[Job]:
    listed = [
        scored_job("charging", oracle, seed, seconds, smoke)
        for oracle, seconds in SECONDS.items()
        for seed in seeds(3, smoke)
    ]
    options = {"solver_options": {"inertia": INERTIA}}
    damped = [
        replace(job, arguments=job.arguments | options, label=f"inertia {INERTIA}")
        for job in listed
        if job.arguments["oracle"] == "planner"
    ]
    return listed + damped


def _late_rows(runs: Runs) -> list[float]:
    """The last three true regrets of each run."""
    curves = [curve["true_regret"] for curve in runs.values("curve")]
    known = [[regret for regret in curve if regret is not None] for curve in curves]
    return [regret for regrets in known for regret in regrets[-3:]]


def tables(runs: Runs) -> dict[str, str]:
    rows = [
        [label or "the default", spread(group.values("true_regret")), spread(_late_rows(group))]
        for label, group in runs.where(oracle="planner").by("label").items()
    ]
    return {
        "regret": regret_table(runs.where(label="")),
        "inertia": table(["the planner", "the last row", "the last three scored rows"], rows),
    }
