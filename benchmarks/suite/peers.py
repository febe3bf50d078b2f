"""Speed against MFGLib and OpenSpiel."""

from collections.abc import Iterator

from benchmarks.games import CHASING, LARGE_RING
from benchmarks.harness.job import Job
from benchmarks.harness.results import Runs
from benchmarks.harness.tables import number, table
from benchmarks.measures import peers
from benchmarks.suite.loop import GOAL, LEARNING_RATES, race_jobs

MFGLIB, OPENSPIEL = ("mfglib",), ("open-spiel",)


def jobs(smoke: bool) -> list[Job]:
    tiny = {"game_options": {"size": 3, "horizon": 2}} if smoke else {}
    ring = {"game": LARGE_RING, "rounds": 1 if smoke else 3, **tiny}
    race = {"game": LARGE_RING, "learning_rates": LEARNING_RATES, "tolerance": GOAL, **tiny}
    chasing = ring | {"game": CHASING, "rounds": 1}
    return [
        Job(peers.mfglib_iteration, ring, 7, "MFGLib", MFGLIB),
        Job(peers.openspiel_iteration, ring, 12, "OpenSpiel", OPENSPIEL),
        Job(peers.openspiel_iteration, chasing, 22, "OpenSpiel", OPENSPIEL),
        *(job for job in race_jobs(LARGE_RING, smoke) if job.label in ("default", "`newton`")),
        Job(peers.mfglib_race, race, 31, "MFGLib's OMD", MFGLIB),
    ]


def _ratio(run: dict) -> float:
    return float(f"{run['theirs'] / run['ours']:.2g}")


def tables(runs: Runs) -> dict[str, str]:
    iterations = [
        [run["game"], run["label"], 1e3 * run["ours"], 1e3 * run["theirs"], _ratio(run)]
        for run in runs
        if "theirs" in run
    ]
    *ours, theirs = (run for run in runs if "tolerance" in run)
    ratios = {f"over our {run['label']}": theirs["seconds"] / run["seconds"] for run in ours}
    return {
        "iteration": table(["game", "peer", "ours, ms", "theirs, ms", "ratio"], iterations),
        "race": table(["CPU seconds", *ratios], [[theirs["seconds"], *ratios.values()]]),
    }


def headlines(runs: Runs) -> list[list[str]]:
    ratios = [
        f"{number(_ratio(runs.one(game=LARGE_RING, label=peer)))} times {peer}'s"
        for peer in ("MFGLib", "OpenSpiel")
    ]
    return [["The speed of an iteration of fictitious play", ", and ".join(ratios)]]


def failures(runs: Runs, smoke: bool) -> Iterator[str]:
    for run in runs:
        if run.get("difference", 0) > 1e-9:
            yield f"on {run['game']}, {run['label']} has another regret, by {run['difference']}"
