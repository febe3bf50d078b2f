"""Master policies on held-out starts, against policies that do not observe the crowd."""

from benchmarks.games import CHASING, DEFAULT_JOB, SMALL_RING
from benchmarks.harness.job import Job
from benchmarks.harness.results import Runs
from benchmarks.harness.tables import number, spread, table
from benchmarks.measures import ablation, master, solving
from benchmarks.suite.sizes import seeds

# Each game's CPU seconds with ppo and with the exact gradient.
GAMES = {
    SMALL_RING: (18, 17),
    "2-D(100, 10)": (26, 37),
    "four rooms": (45, 80),
    CHASING: (24, 41),
    "SIS": (21, 20),
}
ORACLES = ("ppo", "exact")
# Each mechanism's patch, and the oracle and the game in which it is turned off.
PARTS = {
    "the densities around the player": ("geometry", "ppo", "2-D(100, 10)"),
    "the averages over distant cells": ("averages", "ppo", SMALL_RING),
    "the log barrier": ("barrier", "exact", "SIS"),
}


def jobs(smoke: bool) -> list[Job]:
    if smoke:
        tiny = {"game": "1-D(10, 10)", "oracle": "exact", "seed": 0, "iterations": 0}
        return [
            Job(master.use, tiny, 0, "master"),
            Job(ablation.master, tiny | {"patch": "blind"}, 0, "blind"),
            Job(master.ordinary, {"game": tiny["game"]}, 0, "ordinary"),
        ]
    listed = [
        Job(solving.solve, {"game": DEFAULT_JOB, "oracle": "ppo", "seed": 0}, 10, "default job")
    ]
    for game, costs in GAMES.items():
        listed.append(Job(master.ordinary, {"game": game}, 3, "ordinary"))
        for oracle, seconds in zip(ORACLES, costs, strict=True):
            for seed in seeds(3, smoke):
                arguments = {"game": game, "oracle": oracle, "seed": seed}
                measure = master.use if (oracle, seed) == ("ppo", 0) else master.train
                listed.append(Job(measure, arguments, seconds, "master"))
            blind = {"game": game, "oracle": oracle, "seed": 0, "patch": "blind"}
            listed.append(Job(ablation.master, blind, seconds, "blind"))
    for label, (patch, oracle, game) in PARTS.items():
        arguments = {"game": game, "oracle": oracle, "seed": 0, "patch": patch}
        listed.append(Job(ablation.master, arguments, 30, label))
    return listed


def _regrets(runs: Runs) -> str:
    return spread(runs.values("held_out_regret"))


def tables(runs: Runs) -> dict[str, str]:
    trained = runs.where(label="master")
    regrets = [
        [
            game,
            oracle,
            _regrets(group),
            *map(group.median, ("held_out_worst", "single_cells", "regret")),
            _regrets(runs.where(label="blind", game=game, oracle=oracle)),
            _regrets(runs.where(label="ordinary", game=game)),
            group.median("seconds"),
        ]
        for game, of_game in trained.by("game").items()
        for oracle, group in of_game.by("oracle").items()
    ]
    crowds = [f"{name} {players}" for players in (100, 1000) for name in ("network", "table")]
    uses = [
        [run["game"], 1000 * run["policy_from"], 1000 * run["solve"]]
        + [f"{run[key]:.2f}" for key in ("value", *crowds)]
        for run in runs.where(function="master.use")
    ]
    parts = [
        [label, game, oracle, _regrets(trained.where(game=game, oracle=oracle)), _regrets(off)]
        for label, (_, oracle, game) in PARTS.items()
        if (off := runs.where(label=label))
    ]
    starts = ["held-out mean", "held-out worst", "from single cells", "from the game's own start"]
    others = ["without the crowd", "an ordinary solution"]
    players = ["100 players", "100, by the table", "1,000 players", "1,000, by the table"]
    usual = "".join(
        f"\n\nThe default job took {number(run['seconds'])} CPU seconds beside these."
        for run in runs.where(label="default job")
    )
    return {
        "regret": table(["game", "oracle", *starts, *others, "CPU seconds"], regrets) + usual,
        "use": table(
            ["game", "ms of `policy_from`", "ms of a new solve", "mean-field return", *players],
            uses,
        ),
        "parts": table(["turned off", "game", "oracle", "held-out regret", "without it"], parts),
    }


def headlines(runs: Runs) -> list[list[str]]:
    trained = runs.where(label="master", game=SMALL_RING, oracle="ppo")
    if not trained:
        return []
    start, end, seconds = (
        number(trained.median(k)) for k in ("start", "held_out_regret", "seconds")
    )
    what = "The regret of a master policy on the beach bar, from starts that it never saw"
    return [[what, f"from {start} to {end} with PPO, in {seconds} s"]]
