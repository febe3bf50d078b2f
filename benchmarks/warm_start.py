"""Iterations saved by `start=` after a 10% change of a parameter. About 20 minutes a seed."""

import sys
from statistics import median
from typing import Any

from harness import ROOT, finish, long_options, run_all, table, verdict

import numpy as np
from truth import savings_regret

import egta
import mfg_envs
from mfg_envs.particles.network import Mixture
from mfg_envs.particles.rules import ParticleRules
from mfg_envs.particles.simulation import play

sys.path.append(str(ROOT))
from examples.savings import Savings

# For each part: its title, its oracle, and the cold run's iterations.
PARTS = {
    "exact": ("beach bar, crowd_aversion from 1 to 1.1", "exact", 20),
    "ppo": ("beach bar, crowd_aversion from 1 to 1.1", "ppo", 40),
    "savings": ("savings, switching from 0.1 to 0.11", "planner", 10),
    "savings-ppo": ("savings, switching from 0.1 to 0.11", "ppo", 20),
}


def solved(part: str, factor: float, iterations: int, **options: Any) -> tuple[egta.Result, Any]:
    """A result, and a function from one of its rows to the true regret."""
    if not part.startswith("savings"):
        game = mfg_envs.make_game("beach-bar-1d", crowd_aversion=factor)
        return egta.solve(game, iterations=iterations, **options), lambda row: row["regret"]
    game = Savings(switching=0.1 * factor)
    unscored = egta.make_simulator("sampled", planner=False)
    result = egta.solve(game, iterations=iterations, simulator=unscored, **options)

    def truth(row: dict[str, Any]) -> float:
        weights = np.array(row["weights"][0])
        mixture = Mixture(result.policy[0].strategies[: len(weights)], weights)
        return savings_regret(game, play(ParticleRules(game), [mixture], 40_000, (0, 1)))

    return result, truth


def compared(part: str, seed: int) -> list[float]:
    """The cold run's final regret, and then the warm run's in each row, until it is as low."""
    _, oracle, iterations = PARTS[part]
    earlier, _ = solved(part, 1.0, iterations, oracle=oracle, seed=seed + 100)
    cold, truth = solved(part, 1.1, iterations, oracle=oracle, seed=seed)
    goal = truth(cold.history[-1])
    warm, truth = solved(part, 1.1, iterations // 2, oracle=oracle, seed=seed, start=earlier)
    regrets: list[float] = []
    for row in warm.history:
        if min(regrets, default=np.inf) > goal:
            regrets.append(truth(row))
    return [goal, *regrets]


def summary(goal: float, *regrets: float) -> list[float]:
    """The goal, the warm run's first and least regret, and its iterations to the goal."""
    return [goal, regrets[0], min(regrets), len(regrets) - 1 if regrets[-1] <= goal else np.inf]


if __name__ == "__main__":
    options = long_options(__doc__, *PARTS)
    runs = run_all([(compared, p, seed) for p in options.parts for seed in options.seeds], options)
    rows = []
    for part in options.parts:
        summaries = [summary(*runs[part, seed]) for seed in options.seeds]
        *regrets, reached = map(median, zip(*summaries, strict=True))
        rows.append([*PARTS[part], *regrets, reached, verdict(reached <= PARTS[part][2] / 2)])
    columns = ["change", "oracle", "cold iterations", "its regret", "warm: row 0", "least"]
    table("Warm starts", [*columns, "iterations", "half"], rows)
    finish()
