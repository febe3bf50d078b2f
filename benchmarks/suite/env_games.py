"""Gymnasium envs as games: memory, the cost of a step, workers, and scaling."""

from collections.abc import Iterator

from benchmarks.harness.job import Job
from benchmarks.harness.results import Runs
from benchmarks.harness.tables import spread, table
from benchmarks.measures import env_games
from benchmarks.suite.sizes import seeds, tiny_oracle

TINY = tiny_oracle("ppo") | {"sampling": {"players": 16, "planner": False}}
MEMORY = {"iterations": 1, "sampling": {"planner": False}}
WITH_WORKERS = {
    "slow lake": {
        "oracle_options": {"steps": 10_000},
        "sampling": {"players": 100},
        "iterations": 1,
    },
    "chasing": {},
}


def jobs(smoke: bool) -> list[Job]:
    if smoke:
        return [
            Job(env_games.memory, {"seed": 0, "oracle": "ppo", **TINY}, 0),
            Job(env_games.step_cost, {"example": "lake", "steps": 1, "num_envs": 2}, 0),
        ]
    listed = [
        Job(env_games.memory, {"seed": seed, "oracle": oracle, **MEMORY}, 21)
        for oracle in ("recurrent-ppo", "ppo")
        for seed in seeds(3, smoke)
    ]
    listed += [
        Job(env_games.step_cost, {"example": example, "steps": 40}, 10)
        for example in env_games.BARE_ENVS
    ]
    listed += [
        Job(env_games.with_workers, {"game": game, "oracle": "ppo", **more}, 120, runs_alone=True)
        for game, more in WITH_WORKERS.items()
    ]
    return [*listed, Job(env_games.scaling, {"players": 100, "horizon": 20, "factor": 10}, 20)]


def tables(runs: Runs) -> dict[str, str]:
    def of(function: str) -> Runs:
        return runs.where(function=f"env_games.{function}")

    return {
        "memory": table(
            ["oracle", "value / optimum"],
            [
                [name, spread(group.values("share"))]
                for name, group in of("memory").by("oracle").items()
            ],
        ),
        "steps": table(
            ["example", "µs a step", "µs in `SyncVectorEnv`", "ratio"],
            [
                [r["example"], 1e6 * r["ours"], 1e6 * r["bare"], r["ours"] / r["bare"]]
                for r in of("step_cost")
            ],
        ),
        "workers": table(
            ["game", "seconds with one worker", "with two", "ratio"],
            [[r["game"], r["one"], r["two"], r["two"] / r["one"]] for r in of("with_workers")],
        ),
        "scaling": table(
            ["times the time, with ten times the players", "with ten times the horizon"],
            [
                [r["more_players"] / r["base"], r["longer_horizon"] / r["base"]]
                for r in of("scaling")
            ],
        ),
    }


def failures(runs: Runs, smoke: bool) -> Iterator[str]:
    for run in runs.where(function="env_games.with_workers", agree=False):
        yield f"in {run['game']}, two workers give another history than one"
