"""Iterations saved by `start=` after a 10% change of a parameter. About 20 minutes."""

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
}


def solved(part: str, factor: float, iterations: int, **options: Any) -> tuple[egta.Result, Any]:
    """A result, and a function from one of its rows to the true regret."""
    if part != "savings":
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
    """The cold run's final regret, and the warm run's first regret and iterations to that."""
    _, oracle, iterations = PARTS[part]
    earlier, _ = solved(part, 1.0, iterations, oracle=oracle, seed=seed + 100)
    cold, truth = solved(part, 1.1, iterations, oracle=oracle, seed=seed)
    goal = truth(cold.history[-1])
    warm, truth = solved(part, 1.1, iterations, oracle=oracle, seed=seed, start=earlier)
    reached = next((row["iteration"] for row in warm.history if truth(row) <= goal), np.inf)
    return [goal, truth(warm.history[0]), reached]


if __name__ == "__main__":
    options = long_options(__doc__, *PARTS)
    runs = run_all([(compared, p, seed) for p in options.parts for seed in options.seeds], options)
    rows = []
    for part in options.parts:
        goal, first, reached = map(
            median, zip(*(runs[part, s] for s in options.seeds), strict=True)
        )
        rows.append([*PARTS[part], goal, first, reached, verdict(reached <= PARTS[part][2] / 2)])
    columns = ["change", "oracle", "cold iterations", "its regret", "warm: row 0", "iterations"]
    table("Warm starts", [*columns, "half"], rows)
    finish()
