"""A sweep of four RL runs, with one worker and with two."""

from benchmarks.harness.job import Job
from benchmarks.harness.results import Runs
from benchmarks.harness.tables import table
from benchmarks.measures import sweep

CONFIG = 'iterations = 5\n[sweep]\noracle = ["ppo", "dqn"]\nseed = [0, 1]\n'
TINY_CONFIG = 'iterations = 1\nsize = 5\nhorizon = 2\n[sweep]\noracle = ["exact"]\n'


def jobs(smoke: bool) -> list[Job]:
    if smoke:
        return [Job(sweep.wall_seconds, {"config": TINY_CONFIG, "workers": 1}, 0)]
    return [
        Job(sweep.wall_seconds, {"config": CONFIG, "workers": workers}, 45, runs_alone=True)
        for workers in (1, 2)
    ]


def tables(runs: Runs) -> dict[str, str]:
    rows = [[run["workers"], run["seconds"], runs[0]["seconds"] / run["seconds"]] for run in runs]
    return {"workers": table(["workers", "seconds", "speed-up"], rows)}
