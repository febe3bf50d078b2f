"""Games given as a simulator: true regret, the estimate, and rollouts. About 35 minutes."""

import sys
from statistics import median
from time import process_time
from typing import Any

from harness import DEFAULT_JOB, ROOT, finish, long_options, make, run_all, save, table, verdict

import numpy as np
import rl_quality
from matplotlib.figure import Figure
from scipy.special import softmax
from truth import beach_bar_regret, linear_quadratic_regret

import egta
import mfg_envs
from egta.reports.axes import plain_log_scale, whole_ticks
from mfg_envs.particles.network import Mixture
from mfg_envs.particles.rules import ParticleRules
from mfg_envs.particles.simulation import play

sys.path.append(str(ROOT))
from tests.particle_games import Ring

GAMES = {
    "linear-quadratic, dim 2": ("linear-quadratic", {}, 0.02),
    "linear-quadratic, dim 10": ("linear-quadratic", {"dim": 10}, 0.25),
    "beach bar, 1-D": ("beach-bar-continuous", {}, 0.35),
}
COUPLED, RING, JUDGES = "linear-quadratic, dim 2", "the tabular 1-D(50, 20), rewritten", 100_000


def ring_regret(game: Ring, mixture: Mixture) -> float:
    """Exact: each network is read out to a table, and the tabular game scores their mixture."""
    tabular, rules, cells = (
        make(DEFAULT_JOB),
        ParticleRules(game),
        np.arange(game.size)[:, None] * 1.0,
    )
    occupancy = np.zeros(tabular.policy_shape)
    for network, weight in zip(mixture.strategies, mixture.weights, strict=True):
        policy = tabular.uniform_policy()[0]
        if network.layers:
            outputs = np.array([network(rules.observe(t, cells, 0)) for t in range(game.horizon)])
            policy = (
                softmax(outputs, -1)
                if network.output == "softmax"
                else np.eye(3)[outputs.argmax(-1)]
            )
        occupancy += weight * egta.evaluate(tabular, policy).mean_field.occupancy
    return egta.evaluate(tabular, occupancy / occupancy.sum(axis=-1, keepdims=True)).regret


def judged(title: str, method: str, seed: int, steps: int | None = None) -> list[dict[str, Any]]:
    """A run's history, with the `truth` in each row; for a baseline, in the last."""
    game = Ring() if title == RING else mfg_envs.make_game(GAMES[title][0], **GAMES[title][1])
    began = process_time()
    if method == "fp":
        result = egta.fictitious_play(game, iterations=20, seed=seed)
    else:
        solver = egta.make_solver(method, **({"steps": steps} if steps else {}))
        result = egta.solve(game, solver=solver, iterations=20, seed=seed)
    result.history[-1]["seconds"] = process_time() - began  # of one core
    for row in result.history if method == "surrogate-rd" else result.history[-1:]:
        weights = np.array(row["weights"][0])
        mixture = Mixture(result.policy[0].strategies[: len(weights)], weights)
        if title == RING:
            row["truth"] = ring_regret(game, mixture)
        else:
            truth = beach_bar_regret if "beach" in title else linear_quadratic_regret
            row["truth"] = truth(game, play(ParticleRules(game), [mixture], JUDGES, (seed, 1)))
    return result.history


def last(title: str, method: str, key: str, *more: int) -> float:
    """The median over seeds."""
    return median(runs[title, method, seed, *more][-1][key] for seed in seeds)


def regret_tables() -> None:
    rows = []
    for title, (*_, goal) in GAMES.items():
        found, fp = last(title, "surrogate-rd", "truth"), last(title, "fp", "truth")
        time, start = (
            last(title, "surrogate-rd", "seconds"),
            runs[title, "surrogate-rd", seeds[0]][0]["truth"],
        )
        rows.append(
            [
                title,
                start,
                found,
                fp,
                time,
                f"{goal}: {verdict(found <= min(goal, fp) and time < 180)}",
            ]
        )
    columns = [
        "game",
        "start",
        "EGTA",
        "FP",
        "CPU seconds",
        "target, below FP, in 180 s",
    ]
    table("True regret after 20 iterations", columns, rows)

    figure, rows = Figure(figsize=(11, 3), layout="constrained"), []
    for title, axes in zip(GAMES, figure.subplots(1, len(GAMES)), strict=True):
        histories = [runs[title, "surrogate-rd", seed] for seed in seeds]
        everything = [row for history in histories for row in history]
        over = sum(row["regret_low"] > row["truth"] for row in everything)
        share = min(
            r["regret"] / r["truth"]
            for h in histories
            for r in h
            if r["truth"] > 0.02 * h[0]["truth"]
        )
        final = median(h[-1]["regret"] / h[-1]["truth"] for h in histories)
        rows.append(
            [
                title,
                f"{over} of {len(everything)}: {verdict(not over)}",
                f"{share:.2f}: {verdict(share >= 0.5)}",
                final,
            ]
        )
        floor = min(row["truth"] for row in histories[0]) / 300  # an estimate may be zero
        series = {
            key: [max(row[key], floor) for row in histories[0]]
            for key in ("truth", "regret", "regret_low", "regret_high")
        }
        axes.plot(series["truth"], color="black", label="true regret")
        axes.plot(series["regret"], label="estimate, with its 95% interval")
        axes.fill_between(
            range(21), series["regret_low"], series["regret_high"], alpha=0.25, linewidth=0
        )
        axes.set(title=title, xlabel="iteration")
        plain_log_scale(axes)
        axes.set_ylim(bottom=max(floor, axes.get_ylim()[0]))
        whole_ticks(axes.xaxis)
    figure.axes[0].legend(frameon=False)
    save(figure, "estimates")
    columns = [
        "game",
        "intervals above the truth",
        "least share of it, above 2% of the start",
        "share at the end",
    ]
    table("The estimate", columns, rows)


def rollout_table() -> None:
    ours, theirs, capped = (
        [last(COUPLED, method, key, *more) for key in ("rollouts", "truth")]
        for method, *more in (("surrogate-rd",), ("regularized-rd",), ("regularized-rd", cap))
    )
    met = verdict(2 * ours[0] <= theirs[0] and ours[1] <= 1.1 * theirs[1])
    rows = [
        ["regularized-rd", *theirs, ""],
        ["surrogate-rd", *ours, met],
        [f"regularized-rd, steps {cap}", *capped, ""],
    ]
    table(
        f"Rollouts on {COUPLED}", ["solver", "rollouts", "true regret", "half, at 1.1 times"], rows
    )


if __name__ == "__main__":
    options = long_options(__doc__, "regret", "rollouts", "ring")
    seeds, parts, runs = options.seeds, options.parts, {}
    if "ring" in parts:
        runs |= run_all([(judged, RING, "surrogate-rd", seed) for seed in seeds], options)
        tabular = run_all(
            [(rl_quality.history, DEFAULT_JOB, "ppo", s, "paper") for s in seeds], options
        )
        found, usual = (
            last(RING, "surrogate-rd", "truth"),
            median(h[-1]["regret"] for h in tabular.values()),
        )
        columns = ["as a particle game", "tabular, with PPO and the paper's loop", "twice"]
        table("Exact regret on 1-D(50, 20)", columns, [[found, usual, verdict(found <= 2 * usual)]])
    if "regret" in parts:
        jobs = [(judged, g, m, s) for m in ("surrogate-rd", "fp") for s in seeds for g in GAMES]
        runs |= run_all(jobs, options)
        regret_tables()
    if "rollouts" in parts:
        jobs = [(judged, COUPLED, m, s) for m in ("surrogate-rd", "regularized-rd") for s in seeds]
        runs |= run_all([job for job in jobs if job[1:] not in runs], options)
        one_step = 2000 * sum(
            row["strategies"][0] for row in runs[COUPLED, "surrogate-rd", seeds[0]][1:]
        )
        cap = int(np.ceil(last(COUPLED, "surrogate-rd", "rollouts") / one_step))  # at least as many
        runs |= run_all([(judged, COUPLED, "regularized-rd", s, cap) for s in seeds], options)
        rollout_table()
    finish()
