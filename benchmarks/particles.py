"""Games given as a simulator: PPO against fictitious play, and rollouts. About 35 minutes."""

import sys
from statistics import median
from time import process_time
from typing import Any

from harness import DEFAULT_JOB, ROOT, finish, long_options, make, run_all, table, verdict

import numpy as np
import rl_quality
from scipy.special import softmax
from truth import beach_bar_regret, linear_quadratic_regret

import egta
import mfg_envs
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
UNSCORED = egta.make_simulator("sampled", planner=False)  # the truth is known here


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
    """A run's history, with the `truth` in its first and last rows."""
    game = Ring() if title == RING else mfg_envs.make_game(GAMES[title][0], **GAMES[title][1])
    began = process_time()
    if method == "fp":
        result = egta.fictitious_play(game, iterations=20, seed=seed, simulator=UNSCORED)
    else:
        solver = egta.make_solver(method, **({"steps": steps} if steps else {}))
        result = egta.solve(game, solver=solver, iterations=20, seed=seed, simulator=UNSCORED)
    result.history[-1]["seconds"] = process_time() - began  # of one core
    for row in (result.history[0], result.history[-1]):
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


def regret_table() -> None:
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
        regret_table()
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
