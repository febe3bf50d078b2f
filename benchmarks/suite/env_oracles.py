"""Deep oracles in Gymnasium envs: whole runs, baselines and ablations."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.harness import plots
from benchmarks.harness.job import Job
from benchmarks.harness.results import Run, Runs
from benchmarks.harness.tables import number, spread, table
from benchmarks.measures import ablation, env_games
from benchmarks.measures.env_truth import ENVS
from benchmarks.suite.sizes import seeds

RACED = ("lake 8x8", "taxi")
# Each baseline's learner gets about as many steps as it does in the loop, or more.
BASELINES = {
    "fp": {"method": "fp", "oracle": {"name": "dqn", "steps": 15_000}, "iterations": 12},
    "munchausen": {"method": "munchausen", "oracle": {"steps": 15_000}, "iterations": 15},
    "self-play": {"method": "self-play", "oracle": {"steps": 100_000}, "iterations": 15},
}
# Each mechanism's patch, and the game in which it is turned off.
IN_RUN = {
    "the run's stored steps": ("stored steps", "taxi"),
    "Q-values rescaled for a warm start": ("rescaling", "taxi"),
    "Boltzmann strategies": ("boltzmann", "lake 8x8"),
}


def _run(game: str, label: str, seconds: float, seed: int = 0, **arguments: object) -> Job:
    arguments = arguments or {"oracle": label}
    return Job(env_games.solve, {"game": game, "seed": seed, **arguments}, seconds, label)


def jobs(smoke: bool) -> list[Job]:
    if smoke:
        tiny = {"oracle_options": {"steps": 1000}, "sampling": {"players": 16, "planner": False}}
        return [_run("cliff", "dqn", 0, oracle="dqn", iterations=1, **tiny)]
    listed = []
    for seed in seeds(3, smoke):
        for game in ENVS:
            listed += [_run(game, "dqn", 47, seed), _run(game, "ppo", 94, seed)]
        listed.append(_run("mountain car", "dqn", 118, seed))
    for game in RACED:
        listed.append(_run(game, "planner", 35))
        listed += [_run(game, label, 90, **settings) for label, settings in BASELINES.items()]
    for label, (patch, game) in IN_RUN.items():
        arguments = {"patch": patch, "game": game, "oracle": "dqn", "seed": 0}
        listed.append(Job(ablation.env_run, arguments, 50, label))
    return [*listed, _run("pendulum", "ppo", 200), _run("pendulum", "sac", 95)]


def _last(runs: Runs, key: str) -> list[float]:
    return [run["rows"][key][-1] for run in runs]


def _truths(runs: Runs) -> list[float]:
    return [run["true_regrets"][-1] for run in runs]


def _row(game: str, method: str, runs: Runs) -> list[str | float]:
    ratios = np.divide(_last(runs, "regret"), _truths(runs)).tolist()
    steps = float(np.median(_last(runs, "simulator_steps"))) / 1e6
    finished = f"{runs.median('finished'):.0%}" if game in ("cliff", "mountain car") else ""
    costs = steps, runs.median("seconds")
    return [game, method, spread(_truths(runs)), spread(ratios), finished, *costs]


def _arrivals(run: Run) -> str:
    return f"{sum(share > 0.5 for share in run['arrivals'])} of {len(run['arrivals'])}"


def tables(runs: Runs) -> dict[str, str]:
    solved = runs.where(function="env_games.solve")
    whole = [
        _row(game, method, group)
        for game, of_game in solved.by("game").items()
        for method, group in of_game.by("label").items()
        if method != "planner"  # which has a table of its own
    ]
    parts = []
    for label, off in runs.where(function="ablation.env_run").by("label").items():
        game = off[0]["game"]
        on = solved.where(game=game, label="dqn", seed=0)
        parts.append([label, game, *_truths(on), *_truths(off)])
    cliffs = solved.where(game="cliff").by("label")
    columns = ["game", "oracle or baseline", "true regret", "reported / true", "players who arrive"]
    picture = "![True regret against simulator steps](figures/env-oracles.png)"
    return {
        "regret": table([*columns, "million simulator steps", "CPU seconds"], whole)
        + f"\n\n{picture}",
        "cliff": table(
            ["oracle", "best responses that reach the cliff's goal, in each run"],
            [[oracle, ", ".join(map(_arrivals, group))] for oracle, group in cliffs.items()],
        ),
        "parts": table(
            ["turned off", "game", "the true regret of `dqn` with it", "without it"], parts
        ),
    }


def headlines(runs: Runs) -> list[list[str]]:
    taxis = runs.where(function="env_games.solve", game="taxi", label="dqn")
    if not taxis:
        return []
    start, end = (float(np.median([run["true_regrets"][k] for run in taxis])) for k in (0, -1))
    ratios = np.divide(_last(taxis, "regret"), _truths(taxis)).tolist()
    what = "The true regret on Gymnasium's Taxi with congestion, as a black box"
    return [
        [what, f"from {number(start)} to {number(end)} with the default oracle, DQN"],
        ["The regret that those runs report, over the truth", spread(ratios)],
    ]


def figures(runs: Runs) -> dict[str, Figure]:
    solved = runs.where(function="env_games.solve")
    figure, panels = plots.panels(list(ENVS), "simulator steps", "true regret")
    for axes, game in zip(panels, ENVS, strict=True):
        for colour, label in enumerate(solved.by("label")):
            curves = Runs(
                {"curve": run["rows"] | {"truth": run["true_regrets"]}}
                for run in solved.where(game=game, label=label)
            )
            plots.draw(axes, curves, "simulator_steps", "truth", label, f"C{colour}")
    return {"env-oracles": plots.add_legend(figure)}
