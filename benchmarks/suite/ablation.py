"""What each mechanism is worth: the same runs with it turned off."""

from statistics import geometric_mean
from typing import Any, NamedTuple

from benchmarks import games
from benchmarks.harness.job import Job
from benchmarks.harness.results import Runs
from benchmarks.harness.tables import ROUNDING_LEVEL, number, table
from benchmarks.measures import ablation, sparse_goal
from benchmarks.suite.sizes import SHORT, seeds, tiny_oracle, tiny_particles

ON = "all on"
FEW = {"players": 500, "planner": False}


class Study(NamedTuple):
    """Runs with these `arguments`, and the further arguments that turn each mechanism off."""

    arguments: dict[str, Any]
    games: tuple[str, ...]
    seeds: int
    seconds: float
    mechanisms: dict[str, dict[str, Any]]


EXACT_GAMES = (
    *(games.DEFAULT_JOB, games.LARGE_RING, games.LARGE_TORUS, games.CHASING, "four rooms"),
    *("beach-bar-closing", "stationary beach-bar-1d", "stationary beach-bar-2d"),
)
RL_GAMES = (games.DEFAULT_JOB, games.LARGE_RING, "four rooms")
NO_INERTIA = {"solver_options": {"inertia": 0}}
STUDIES = {
    "exact": Study(
        {"oracle": "exact", "iterations": 60},
        EXACT_GAMES,
        1,
        2,
        {"the gentler warm start of RD": {"patch": "restart"}, "inertia": NO_INERTIA},
    ),
    "exact, with `newton`": Study(
        {"oracle": "exact", "solver": "newton", "iterations": 60},
        EXACT_GAMES[:5],
        1,
        2,
        {"smoothing": {"solver_options": {"smoothing": 0}}},
    ),
    "ppo": Study(
        {"oracle": "ppo"},
        RL_GAMES,
        3,
        11,
        {
            "halved logits": {"patch": "logits"},
            "the first-half table": {"patch": "first half"},
            "schedules read before each rollout": {"patch": "schedules"},
        },
    ),
    "dqn": Study(
        {"oracle": "dqn"},
        RL_GAMES,
        3,
        11,
        {
            "`follow_crowd`": {"oracle_options": {"follow_crowd": 0}},
            "the first-half table": {"patch": "first half"},
        },
    ),
    "planner": Study(
        {"oracle": "planner", "oracle_options": {"states": 512}, "sampling": FEW},
        ("execution", "beach-bar-continuous"),
        3,
        14,
        {
            "retired strategies in reserve": {"patch": "reserves"},
            "random shooting": {"patch": "shooting"},
        },
    ),
    "td3": Study(
        {"oracle": "td3", "oracle_options": {"steps": 20_000}, "sampling": FEW, "iterations": 3},
        ("execution", "linear-quadratic, dim 2"),
        3,
        9,
        {"the way back from saturation": {"patch": "saturation"}},
    ),
}


def jobs(smoke: bool) -> list[Job]:
    listed = []
    for name, study in STUDIES.items():
        is_particle = "sampling" in study.arguments
        oracle = study.arguments["oracle"]
        tiny = (
            tiny_particles(oracle) | {"players": 200}
            if is_particle
            else tiny_oracle(oracle) | SHORT
        )
        for mechanism, off in {ON: {}, **study.mechanisms}.items():
            for game in study.games[:1] if smoke else study.games:
                for seed in seeds(study.seeds, smoke):
                    arguments = {"game": game, "seed": seed, **study.arguments, **off}
                    function = ablation.particle if is_particle else ablation.tabular
                    arguments |= tiny if smoke else {}
                    listed.append(Job(function, arguments, study.seconds, f"{name}: {mechanism}"))
    for label, off in {ON: {}, "random shooting": {"patch": "shooting"}}.items():
        for seed in () if smoke else range(3):
            arguments = STUDIES["planner"].arguments | {"iterations": 1, "seed": seed, **off}
            arguments |= {"game": "a sparse goal", "loop": "paper"}  # so one response decides
            listed.append(Job(sparse_goal.solve, arguments, 2, f"planner: {label}"))
    return listed


def _ratios(off: Runs, on: Runs, key: str) -> dict[str, float]:
    """For each game, the ratio of the geometric means over the seeds."""

    def mean(runs: Runs) -> float:
        return geometric_mean(max(value, ROUNDING_LEVEL) for value in runs.values(key))

    return {game: mean(group) / mean(on.where(game=game)) for game, group in off.by("game").items()}


def tables(runs: Runs) -> dict[str, str]:
    rows = []
    for label, off in runs.by("label").items():
        oracle, mechanism = label.split(": ")
        if mechanism != ON:
            on = runs.where(label=f"{oracle}: {ON}")
            regrets, times = (_ratios(off, on, key) for key in ("regret", "seconds"))
            worst = max(regrets, key=regrets.get)
            means = [f"{geometric_mean(ratios.values()):.2f}" for ratios in (regrets, times)]
            rows.append(
                [mechanism, oracle, len(regrets), *means, f"{number(regrets[worst])}, in {worst}"]
            )
    columns = ["turned off", "oracle", "games", "regret", "time", "regret in the worst game"]
    return {"ratios": table(columns, rows)}
