"""The planner in Gymnasium envs: as the judge, as the oracle, and as `learn_game`."""

import numpy as np

from benchmarks.harness.job import Job
from benchmarks.harness.results import Run, Runs
from benchmarks.harness.tables import spread, table
from benchmarks.measures import env_games
from benchmarks.measures.env_truth import ENVS
from benchmarks.suite.sizes import seeds

SEARCHED = "acrobot"
GAMES = {  # with the CPU seconds of a job
    **dict.fromkeys(ENVS, 25),
    **{"mountain car": 105, "pendulum": 105, SEARCHED: 200},
}
WEAK = {"oracle": "ppo", "oracle_options": {"steps": 10_000}}
LEARNED = {"lake 4x4": 150_000, "taxi": 60_000}
PARTS = {  # the game in which each is turned off
    "planned exploration": "MountainCar-v0",
    "moving steps toward their centres": "Pendulum-v1",
}


def jobs(smoke: bool) -> list[Job]:
    if smoke:
        tiny = {"game": "lake 4x4", "seed": 0}
        run = {"oracle": "planner", "iterations": 1, "sampling": {"players": 16, "planner": False}}
        return [
            Job(env_games.solve, tiny | run, 0, "planner"),
            Job(env_games.learn_game, tiny | {"steps": 600, "iterations": 1}, 0),
        ]
    listed = []
    for seed in seeds(3, smoke):
        for game, seconds in GAMES.items():
            run = {"game": game, "seed": seed}
            weak = WEAK | {"iterations": 5 if game in ENVS else 1}
            if game in ENVS or (seed == 0 and game != SEARCHED):
                listed.append(Job(env_games.solve, run | {"oracle": "planner"}, seconds, "planner"))
            if seed == 0:
                listed.append(Job(env_games.solve, run | weak, seconds, "a weak ppo"))
        for game, steps in LEARNED.items():
            listed.append(
                Job(env_games.learn_game, {"game": game, "steps": steps, "seed": seed}, 8)
            )
        for part, env in PARTS.items():
            listed.append(Job(env_games.without_part, {"part": part, "env": env, "seed": seed}, 25))
    hard = {"game": "lake 8x8", "seed": 0, "oracle": "planner", "loop_options": {"soft": False}}
    listed.append(Job(env_games.solve, hard, 25, "planner, without soft strategies"))
    for game in ("taxi", "pendulum"):
        listed.append(Job(env_games.model_scaling, {"game": game}, 30, measures_memory=True))
    return listed


def _holds(run: Run) -> list[bool]:
    """For each row of a table, whether its interval holds the truth."""
    low, high = (np.array(run["rows"][key]) for key in ("regret_low", "regret_high"))
    return ((low <= run["true_regrets"]) & (run["true_regrets"] <= high)).tolist()


def _row(game: str, oracle: str, runs: Runs) -> list[str | float]:
    def last(key: str) -> list[float]:
        return [run["rows"][key][-1] for run in runs]

    truths = [run["true_regrets"][-1] for run in runs]
    if game == SEARCHED:  # the run's own judges are among the methods that search
        truths = list(map(max, truths, last("regret")))
    holding = [held for run in runs if game in ENVS for held in _holds(run)]
    return [
        game,
        oracle,
        spread(truths),
        spread([a / b for a, b in zip(last("regret"), truths, strict=True)]),
        float(np.median(np.subtract(last("regret_high"), last("regret")))),
        f"{sum(holding)} of {len(holding)}" if holding else "",
        float(np.median(last("simulator_steps"))) / 1e6,
        runs.median("seconds"),
    ]


def tables(runs: Runs) -> dict[str, str]:
    def of(function: str) -> Runs:
        return runs.where(function=f"env_games.{function}")

    columns = ["game", "oracle", "true regret", "reported / true", "the interval's upper half"]
    columns += ["rows whose interval holds the truth", "million simulator steps", "CPU seconds"]
    solved = [
        _row(game, oracle, group)
        for game, by_game in of("solve").by("game").items()
        for oracle, group in by_game.by("label").items()
    ]
    learned = [
        [game, group[0]["steps"], spread(group.values("true_regret")), group.median("seconds")]
        for game, group in of("learn_game").by("game").items()
    ]
    parts = [
        [part, group[0]["env"], spread(group.values("on")), spread(group.values("off"))]
        for part, group in of("without_part").by("part").items()
    ]
    scaled = [
        [r["game"], r["more_steps"] / r["base"], r["longer_horizon"] / r["base"], r["megabytes"]]
        for r in of("model_scaling")
    ]
    return {
        "regret": table(columns, solved),
        "learned": table(["game", "steps", "true regret", "CPU seconds of learning"], learned),
        "parts": table(["turned off", "env", "return with it", "without it"], parts),
        "scaling": table(
            ["game", "times the time, with ten times the steps", "and the horizon", "MB stored"],
            scaled,
        ),
    }
