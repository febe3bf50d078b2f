"""Stationary games: Aiyagari's economy against QuantEcon, and the beach bar with each oracle."""

from collections.abc import Iterator

from benchmarks.harness.job import Job
from benchmarks.harness.results import Runs
from benchmarks.harness.tables import number, table
from benchmarks.measures import peers, solving
from benchmarks.suite.rl import oracle_table
from benchmarks.suite.sizes import tiny_oracle

TOLERANCE = 0.005  # of the bisection on capital
BEACH_SECONDS = {"exact": 1, "ppo": 25, "dqn": 25}


def jobs(smoke: bool) -> list[Job]:
    size = {"rounds": 1, "game_options": {"points": 30}} if smoke else {"rounds": 3}
    listed = [Job(peers.aiyagari, {"tolerance": TOLERANCE, **size}, 15, peers=("quantecon",))]
    for oracle, seconds in BEACH_SECONDS.items():
        arguments = {"game": "stationary beach-bar-1d", "oracle": oracle, "seed": 0}
        arguments |= tiny_oracle(oracle) if smoke else {"iterations": 20}
        listed.append(Job(solving.solve, arguments, seconds, oracle))
    return listed


def tables(runs: Runs) -> dict[str, str]:
    economy, rows = runs.one(function="peers.aiyagari"), []
    for key, name, regret in (("egta", "EGTA", economy["regret"]), ("bisection", "bisection", "")):
        found = economy[key]
        rows.append([name, f"{found['capital']:.3f}", regret, found["responses"], found["seconds"]])
    return {
        "aiyagari": table(["method", "K", "regret", "best responses", "CPU seconds"], rows),
        "beach": oracle_table(runs.where(function="solving.solve")),
    }


def headlines(runs: Runs) -> list[list[str]]:
    economy = runs.one(function="peers.aiyagari")
    result = f"{number(economy['regret'])}, after {economy['egta']['responses']} best responses"
    return [["The regret in Aiyagari's stationary economy", result]]


def failures(runs: Runs, smoke: bool) -> Iterator[str]:
    """Each method finds the capital to within the tolerance, so they differ by at most twice it."""
    economy = runs.one(function="peers.aiyagari")
    ours, theirs = economy["egta"]["capital"], economy["bisection"]["capital"]
    if abs(ours - theirs) > 2 * TOLERANCE:
        yield f"Aiyagari's capital is {ours} by EGTA, and {theirs} by bisection"
