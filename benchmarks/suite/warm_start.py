"""The iterations that `start=` saves after a parameter has changed by 10%."""

from benchmarks.games import DEFAULT_JOB
from benchmarks.harness.job import Job
from benchmarks.harness.results import Runs
from benchmarks.harness.tables import table
from benchmarks.measures import solving
from benchmarks.suite.sizes import SHORT, tiny_oracle

SECONDS = {"exact": 3, "ppo": 48}


def jobs(smoke: bool) -> list[Job]:
    listed = []
    for oracle, seconds in SECONDS.items():
        arguments = {"game": DEFAULT_JOB, "change": {"crowd_aversion": 1.1}, "oracle": oracle}
        arguments |= {"seed": 0, **(tiny_oracle(oracle) | SHORT if smoke else {})}
        listed.append(Job(solving.warm_start, arguments, seconds))
    return listed


def tables(runs: Runs) -> dict[str, str]:
    rows = []
    for run in runs:
        cold, warm = run["cold"], run["warm"]
        needed = warm["iterations"] if warm["regret"] <= cold["regret"] else "not reached"
        rows.append([run["oracle"], cold["iterations"], cold["regret"], warm["start"], needed])
    columns = ["cold: iterations", "cold: final regret", "warm: first regret", "warm: iterations"]
    return {"iterations": table(["oracle", *columns], rows)}
