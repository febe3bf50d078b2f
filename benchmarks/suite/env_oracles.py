"""Deep oracles in Gymnasium envs: single best responses, whole runs, baselines and ablations."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.harness import plots
from benchmarks.harness.job import Job
from benchmarks.harness.results import Run, Runs
from benchmarks.harness.tables import number, spread, table
from benchmarks.measures import ablation, env_games, env_tasks
from benchmarks.measures.env_tasks import DOOR_KEY, HORIZONS, ZOO
from benchmarks.measures.env_truth import ENVS
from benchmarks.suite.sizes import seeds

STEPS = 100_000
CAR = "MountainCar-v0"
PENDULUM = "Pendulum-v1"
RACED = ("lake 8x8", "taxi")
# Each baseline's learner gets about as many steps as it does in the loop, or more.
BASELINES = {
    "fp": {"method": "fp", "oracle": {"name": "dqn", "steps": 15_000}, "iterations": 12},
    "munchausen": {"method": "munchausen", "oracle": {"steps": 15_000}, "iterations": 15},
    "self-play": {"method": "self-play", "oracle": {"steps": 100_000}, "iterations": 15},
}
# Each mechanism's patch, and the best response or the run in which it is turned off.
IN_RESPONSE = {
    "new times for replayed steps": ("relabelling", "dqn", "Taxi-v4"),
    "repeated random actions": ("repeats", "dqn", CAR),
    "clipped target values": ("clipping", "dqn", CAR),
    "exploration and self-imitation": ("stored steps", "ppo", "Taxi-v4"),
}
IN_RUN = {
    "the run's stored steps": ("stored steps", "taxi"),
    "Q-values rescaled for a warm start": ("rescaling", "taxi"),
    "Boltzmann strategies": ("boltzmann", "lake 8x8"),
}


def _responses(seed: int) -> list[Job]:
    listed = []
    for env in HORIZONS:
        for oracle in ("sac" if env == PENDULUM else "dqn", "ppo"):
            arguments = {"env": env, "oracle": oracle, "seed": seed, "steps": STEPS}
            seconds = 15 if oracle == "ppo" else 45
            listed.append(Job(env_tasks.respond, arguments, seconds, oracle, _peers(env)))
    for label, (patch, oracle, env) in IN_RESPONSE.items():
        arguments = {"patch": patch, "env": env, "oracle": oracle, "seed": seed, "steps": STEPS}
        listed.append(Job(ablation.env_response, arguments, 30, label))
    return listed


def _peers(env: str) -> tuple[str, ...]:
    return ("minigrid",) if env == DOOR_KEY else ()


def _run(game: str, label: str, seconds: float, seed: int = 0, **arguments: object) -> Job:
    arguments = arguments or {"oracle": label}
    return Job(env_games.solve, {"game": game, "seed": seed, **arguments}, seconds, label)


def jobs(smoke: bool) -> list[Job]:
    if smoke:
        tiny = {"oracle_options": {"steps": 1000}, "sampling": {"players": 16, "planner": False}}
        response = {"env": "Taxi-v4", "oracle": "dqn", "seed": 0, "steps": 1000}
        return [
            Job(env_tasks.respond, response, 0, "dqn"),
            Job(env_tasks.stock, {"env": CAR, "seed": 0, "steps": 100}, 0, "zoo"),
            _run("cliff", "dqn", 0, oracle="dqn", iterations=1, **tiny),
        ]
    listed = []
    for seed in seeds(3, smoke):
        listed += _responses(seed)
        for game in ENVS:
            listed += [_run(game, "dqn", 80, seed), _run(game, "ppo", 150, seed)]
        listed.append(_run("mountain car", "dqn", 180, seed))
    for env, tuned in ZOO.items():
        arguments = {"env": env, "seed": 0, "steps": tuned.steps}
        listed.append(Job(env_tasks.stock, arguments, 170, "zoo", _peers(env)))
    for game in RACED:
        listed.append(_run(game, "planner", 35))
        listed += [_run(game, label, 90, **settings) for label, settings in BASELINES.items()]
    for label, (patch, game) in IN_RUN.items():
        arguments = {"patch": patch, "game": game, "oracle": "dqn", "seed": 0}
        listed.append(Job(ablation.env_run, arguments, 80, label))
    return [*listed, _run("pendulum", "ppo", 200), _run("pendulum", "sac", 200)]


def _returns(runs: Runs) -> str:
    """The median return, its range, and the median CPU seconds."""
    if not runs:
        return ""
    return f"{spread(runs.values('return'))}, in {number(runs.median('seconds'))} s"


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
    responses = runs.where(function="env_tasks.respond")
    solved = runs.where(function="env_games.solve")
    single = []
    for env, group in responses.by("env").items():
        off_policy = Runs(run for run in group if run["oracle"] != "ppo")
        columns = off_policy, group.where(oracle="ppo"), runs.where(label="zoo", env=env)
        single.append([env, HORIZONS[env], *map(_returns, columns)])
    whole = [
        _row(game, method, group)
        for game, of_game in solved.by("game").items()
        for method, group in of_game.by("label").items()
        if method != "planner"  # which has a table of its own
    ]
    parts = []
    for label, off in runs.where(function="ablation.env_response").by("label").items():
        _, oracle, env = IN_RESPONSE[label]
        returns = responses.where(env=env, oracle=oracle).values("return"), off.values("return")
        parts.append([label, f"the return of `{oracle}` in {env}", *map(spread, returns)])
    for label, off in runs.where(function="ablation.env_run").by("label").items():
        game = off[0]["game"]
        regrets = _truths(solved.where(game=game, label="dqn")), _truths(off)
        parts.append([label, f"the true regret of `dqn` in {game}", *map(spread, regrets)])
    cliffs = solved.where(game="cliff").by("label")
    columns = ["game", "oracle or baseline", "true regret", "reported / true", "players who arrive"]
    picture = "![True regret against simulator steps](figures/env-oracles.png)"
    return {
        "responses": table(["env", "horizon", "`dqn` or `sac`", "`ppo`", "RL Zoo"], single),
        "regret": table([*columns, "million simulator steps", "CPU seconds"], whole)
        + f"\n\n{picture}",
        "cliff": table(
            ["oracle", "best responses that reach the cliff's goal, in each run"],
            [[oracle, ", ".join(map(_arrivals, group))] for oracle, group in cliffs.items()],
        ),
        "parts": table(["turned off", "what is measured", "with it", "without it"], parts),
    }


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
