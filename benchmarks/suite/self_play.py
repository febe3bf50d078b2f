"""What each part of PPO's training in a particle game is worth: the same runs without it."""

from benchmarks.harness.job import Job
from benchmarks.harness.results import Runs
from benchmarks.harness.tables import table
from benchmarks.measures import ablation
from benchmarks.suite.sizes import tiny_particles

GAMES = ("crowd motion", "savings")
SHORT_RUN = {"oracle": "ppo", "iterations": 10, "sampling": {"players": 1000, "planner": False}}
MECHANISMS = {
    "nothing": {},
    "self-play": {"oracle_options": {"self_play": 0}},
    "its large crowd": {"patch": "large crowd"},
    "mirrored sampling": {"oracle_options": {"policy_kwargs": {"log_std_init": -1.0}}},
    "less noise in each round": {"patch": "annealing"},
    "a learning rate that follows the noise": {"patch": "slowing"},
    "the way back from a bound": {"patch": "outward"},
    "samples that start small": {"patch": "growing samples"},
}


def jobs(smoke: bool) -> list[Job]:
    tiny = tiny_particles("ppo") | {"players": 200} if smoke else {}
    return [
        Job(ablation.particle, {"game": game, "seed": 0, **SHORT_RUN, **off, **tiny}, 40, label)
        for label, off in MECHANISMS.items()
        for game in (GAMES[:1] if smoke else GAMES)
    ]


def tables(runs: Runs) -> dict[str, str]:
    rows = [
        [label, *group.values("regret"), sum(group.values("seconds"))]
        for label, group in runs.by("label").items()
    ]
    return {"parts": table(["turned off", *runs.by("game"), "CPU seconds in all"], rows)}
