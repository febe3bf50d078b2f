"""Regret against time, with steps="auto" and with the fixed budget. 20 minutes a seed."""

import cProfile
import pstats
from functools import partial
from statistics import median
from time import process_time
from typing import Any

from harness import (
    CHASING,
    DEFAULT_JOB,
    FOUR_ROOMS,
    LARGE_RING,
    LARGE_TORUS,
    Instance,
    finish,
    long_options,
    make,
    run_all,
    save,
    table,
    title,
    verdict,
)

import gymnasium
import numpy as np
from stable_baselines3 import PPO

import egta
import oracles
from egta.reports.axes import new_panels, plain_log_scale

FIXED = 200_000
LEARNERS = ("ppo", "dqn")
# The regret to reach, and the largest share of the fixed budget's time. With no regret given, it is
# the one at which the fixed budget ends its 20 iterations.
GAMES: dict[str, tuple[Instance, float | None, float]] = {
    "default": (DEFAULT_JOB, 0.01, 1 / 8),
    "ring": (LARGE_RING, 0.01, 1 / 8),
    "torus": (LARGE_TORUS, None, 0.75),
    "chasing": (CHASING, None, 0.75),
    "rooms": (FOUR_ROOMS, None, 0.75),
}
Curve = list[list[float]]  # the CPU seconds and the regret of each row


def timed(solve: Any) -> Curve:
    """The rows' seconds are scaled to the CPU time of the whole run."""
    began = process_time()
    history = solve().history
    scale = (process_time() - began) / history[-1]["seconds"]
    return [[scale * row["seconds"], row["regret"]] for row in history]


def curve(part: str, name: str, steps: int | str, goal: float | None, seed: int) -> Curve:
    """A run that stops at `goal`. Without one, it has its default iterations."""
    game = make(GAMES[part][0])
    oracle = oracles.make_oracle(name, steps=steps)
    oracle.hyperparameters_for(game)  # which loads torch
    limits = {"iterations": 100, "tolerance": goal} if goal else {}
    return timed(partial(egta.solve, game, oracle=oracle, seed=seed, **limits))


class PlainPPO:
    """SB3's PPO with its own defaults and no discount, trained from scratch in one env."""

    def best_response(self, game: Any, mean_field: Any, population: int, seed: int) -> Any:
        env = gymnasium.make("mfg_envs/Game-v0", game=game, mean_field=mean_field)
        model = PPO("MlpPolicy", env, gamma=1, seed=seed, device="cpu").learn(10_240)
        observe = partial(env.unwrapped.task.observe, states=np.arange(game.n_states))
        actions = [model.predict(observe(t), deterministic=True)[0] for t in range(game.horizon)]
        return oracles.Reply(np.eye(game.n_actions)[actions], model.num_timesteps)


def plain_fictitious_play(seed: int) -> Curve:
    game = make(DEFAULT_JOB)
    return timed(partial(egta.fictitious_play, game, oracle=PlainPPO(), iterations=8, seed=seed))


def curves(part: str, name: str, steps: int | str, goal: float | None) -> list[Curve]:
    goal = None if part == "default" else goal  # its whole runs are drawn
    return list(
        run_all([(curve, part, name, steps, goal, s) for s in options.seeds], options).values()
    )


def seconds_to(goal: float, runs: list[Curve]) -> float:
    return median(next((s for s, regret in run if regret <= goal), np.inf) for run in runs)


def compared(part: str, name: str) -> list[object]:
    instance, goal, allowed = GAMES[part]
    fixed = curves(part, name, FIXED, goal)
    before = seconds_to(goal, fixed) if goal else median(run[-1][0] for run in fixed)
    goal = goal or median(run[-1][1] for run in fixed)
    after = seconds_to(goal, curves(part, name, "auto", goal))
    ratio = after / before
    return [title(instance), name, goal, before, after, f"{ratio:.2f}: {verdict(ratio <= allowed)}"]


def whole_job() -> None:
    """The default job's last row, and its curves beside that of fictitious play."""
    figure, (axes,) = new_panels(1, "CPU seconds", "regret")
    rows = []
    for k, name in enumerate(LEARNERS):
        fixed, auto = (curves("default", name, steps, None) for steps in (FIXED, "auto"))
        for runs, style, label in ((auto, "-", "auto"), (fixed, "--", "200,000 steps")):
            axes.plot(*np.transpose(runs[0][1:]), f"C{k}{style}", label=f"{name}, {label}")
        ends = [np.median([run[-1] for run in runs], axis=0).tolist() for runs in (fixed, auto)]
        ratio = ends[1][0] / ends[0][0]
        is_met = ends[1][1] <= 0.003 and ratio <= 1 / 3
        rows.append([name, *ends[0], *ends[1], f"{ratio:.2f}: {verdict(is_met)}"])
    (plain,) = run_all([(plain_fictitious_play, options.seeds[0])], options).values()
    axes.plot(*np.transpose(plain[1:]), "k:", label="FP with SB3's default PPO")
    rows.append(["FP with SB3's default PPO", *plain[-1], "", "", ""])
    plain_log_scale(axes)
    plain_log_scale(axes, "x")
    axes.legend(frameon=False, fontsize="small")
    save(figure, "budget")
    columns = ["oracle", "fixed: seconds", "regret", "auto: seconds", "regret", "ratio"]
    table("The whole default job", columns, rows)


def profile(name: str) -> list[str]:
    """Where the time of ten iterations at the first budget goes, under the profiler."""
    oracle = oracles.make_oracle(name, steps=5000)
    oracle.hyperparameters_for(make(LARGE_RING))
    profiler = cProfile.Profile()
    profiler.runcall(egta.solve, make(LARGE_RING), oracle=oracle, iterations=10)
    totals: dict[str, float] = {}
    for (*_, function), (*_, seconds, _) in pstats.Stats(profiler).stats.items():
        totals[function] = max(totals.get(function, 0), seconds)
    set_up = totals["_envs"] + totals["_build"]
    read_out = totals["greedy_policy"] + totals["preferences"]
    parts = [set_up, totals["_train"], read_out, totals["solve"] - totals["best_response"]]
    return [name, *(f"{part / totals['solve']:.0%}" for part in parts)]


if __name__ == "__main__":
    options = long_options(__doc__, *GAMES, "profile")
    learners = {part: LEARNERS if GAMES[part][1] else LEARNERS[:1] for part in GAMES}
    rows = (compared(part, name) for part in options.parts for name in learners.get(part, ()))
    columns = ["game", "oracle", "regret", "fixed: seconds", "auto: seconds", "ratio"]
    table("CPU seconds to the same regret", columns, rows)
    if "default" in options.parts:
        whole_job()
    if "profile" in options.parts:
        columns = ["oracle", "set-up", "training", "read-out", "the rest of the loop"]
        table("The profile of 1-D(100, 30)", columns, map(profile, LEARNERS))
    finish()
