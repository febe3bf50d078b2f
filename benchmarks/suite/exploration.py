"""OpenSpiel's four rooms and maze, where the only reward is for spreading out."""

from collections.abc import Iterator

from benchmarks.harness.job import Job
from benchmarks.harness.results import Runs
from benchmarks.measures import peers, solving
from benchmarks.suite.rl import oracle_table
from benchmarks.suite.sizes import SHORT, tabular_job

ROOMS = "four rooms"
OPENSPIEL = ("open-spiel",)
LEARNING_RATES = [0.01, 0.02, 0.05, 0.1, 0.2, 0.5]


def jobs(smoke: bool) -> list[Job]:
    listed = [tabular_job(ROOMS, "exact", 0, 2, smoke)]
    size = {"iterations": 1, **SHORT} if smoke else {"iterations": 36}
    for game, needs in ((ROOMS, ()), ("maze", OPENSPIEL)):
        arguments = {"game": game, **size}
        tuned = arguments | {"learning_rates": LEARNING_RATES}
        if game != ROOMS:
            listed.append(Job(solving.solve, arguments, 4, "exact", needs))
        listed.append(Job(solving.fictitious_play, arguments, 1, "exact, in FP", needs))
        listed.append(Job(solving.tuned_mirror_descent, tuned, 2, "none: tuned OMD", needs))
    arguments = {"game": ROOMS, **(SHORT if smoke else {})}
    return [*listed, Job(peers.openspiel_agreement, arguments, 1, peers=OPENSPIEL)]


def tables(runs: Runs) -> dict[str, str]:
    solved = Runs({"env_steps": 0, **run} for run in runs if "difference" not in run)
    return {"regret": oracle_table(solved)}


def failures(runs: Runs, smoke: bool) -> Iterator[str]:
    difference = runs.one(function="peers.openspiel_agreement")["difference"]
    if difference > 1e-9:
        yield f"our regret in the four rooms differs from OpenSpiel's by {difference}"
