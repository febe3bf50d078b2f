"""BenchMFG's stationary games: the same regret, and a race against its best algorithms."""

from collections.abc import Iterator
from itertools import product
from statistics import median

from benchmarks.harness.job import Job
from benchmarks.harness.results import Runs
from benchmarks.harness.tables import number, spread, table
from benchmarks.measures import bench_mfg
from benchmarks.suite.sizes import seeds

PEERS = ("bench-mfg-suite", "jax")
ALGORITHMS = {
    "damped fixed point": [
        "algorithm=damped_fixed_point",
        "algorithm.dampedfp.lambda_schedule=damped",
    ],
    "policy iteration": ["algorithm=pi", "algorithm.pi.variant=policy_iteration"],
    "smooth policy iteration": ["algorithm=pi", "algorithm.pi.variant=smooth_policy_iteration"],
    "OMD": ["algorithm=omd"],
    "particle swarm": ["algorithm=pso"],
}
# Which of its eight algorithms does best on each game, and the estimated seconds of our run.
GAMES = {
    "contraction_game": ("damped fixed point", 2),
    "four_rooms_obstacles": ("OMD", 2),
    "kinetic_congestion": ("smooth policy iteration", 40),
    "lasry_lions_chain": ("OMD", 3),
    "multiple_equilibria": ("policy iteration", 2),
    "no_interaction_game": ("policy iteration", 2),
    "rock_paper_scissors": ("particle swarm", 2),
    "sis_epidemic": ("particle swarm", 20),
}
LEARNED = ("lasry_lions_chain", "four_rooms_obstacles")
LEARNERS = ("ppo", "dqn")
STEPS = 10_000  # the default of BenchMFG's learners


def _responses(runs: Runs) -> str:
    names = list(runs[0]["responses"])
    rows = []
    for game, of_game in runs.by("game").items():
        for learner, group in of_game.by("learner").items():
            rows.append([game, learner])
            for name in names:
                losses, seconds = zip(*(run["responses"][name] for run in group), strict=True)
                rows[-1].append(
                    f"{spread([round(x, 4) for x in losses])}, in {number(median(seconds))} s"
                )
    return table(["game", "learner", *names], rows)


def jobs(smoke: bool) -> list[Job]:
    listed = []
    for game in ["lasry_lions_chain"] if smoke else GAMES:
        algorithm, seconds = GAMES[game]
        overrides = ALGORITHMS[algorithm] + ["algorithm.omd.num_iterations=2"] * smoke
        listed += [
            Job(bench_mfg.agreement, {"game": game, "steps": 5000}, 4, peers=PEERS),
            Job(
                bench_mfg.ours, {"game": game, "iterations": 1 if smoke else 20}, seconds, "", PEERS
            ),
            Job(bench_mfg.theirs, {"game": game, "overrides": overrides}, 6, algorithm, PEERS),
        ]
    for game, learner, seed in product(LEARNED[: 1 if smoke else 2], LEARNERS, seeds(3, smoke)):
        arguments = {"game": game, "learner": learner, "seed": seed, "steps": STEPS}
        arguments |= {"steps": 200} if smoke else {}
        listed.append(Job(bench_mfg.best_responses, arguments, 11, "", PEERS))
    return listed


def tables(runs: Runs) -> dict[str, str]:
    rows = []
    for game, group in runs.by("game").items():
        check, ours, theirs = group[:3]
        rows.append([game, check["difference"], ours["regret"], ours["seconds"], theirs["label"]])
        rows[-1] += [theirs["regret"], theirs["seconds"], theirs["regret_from_start"]]
    columns = ["game", "difference", "our regret", "seconds", "its best algorithm", "its regret"]
    return {
        "race": table([*columns, "seconds", "its regret from `initial`"], rows),
        "responses": _responses(runs.where(function="bench_mfg.best_responses")),
    }


def failures(runs: Runs, smoke: bool) -> Iterator[str]:
    for run in runs.where(function="bench_mfg.agreement"):
        if run["difference"] > 1e-6 + run["range"]:
            yield f"on {run['game']}, our regret differs from BenchMFG's by {run['difference']}"
