"""Stationary games: Aiyagari's economy against QuantEcon, the beach bars, and scale.

About 20 minutes. It needs the extra `bench`.
"""

import math
import resource
import sys
from functools import partial
from statistics import median
from time import process_time

from harness import ROOT, finish, long_options, run_all, seconds, side_by_side, table, verdict

import numpy as np

import egta
import mfg_envs

sys.path.append(str(ROOT))
from examples.aiyagari import Aiyagari

CAPITAL = 8.094
BEACHES = [
    (name, discount) for name in ("beach-bar-1d", "beach-bar-2d") for discount in (0.9, 0.99)
]
SHARES = {"exact": 0.005, "ppo": 0.01, "dqn": 0.01}  # of the starting regret


def bisection(game: Aiyagari, tolerance: float = 0.005) -> tuple[float, int]:
    """The capital at which supply meets demand, and the number of households' problems solved.

    `DiscreteDP` gets its quickest form: sparse, with only the affordable actions.
    """
    from quantecon.markov import DiscreteDP

    transition = game.transition(0, None, 0).tocsr()
    low, high, count = 1.0, game.choices[-1], 0
    values = None
    while high - low > 2 * tolerance:
        capital = (low + high) / 2
        interest, wage = game.prices(capital)
        consumption = (wage * game.income + (1 + interest) * game.assets)[:, None] - game.choices
        states, actions = np.nonzero(consumption > 0)
        moves = transition[states * game.n_actions + actions]
        problem = DiscreteDP(np.log(consumption[states, actions]), moves, 0.96, states, actions)
        solution = problem.solve("policy_iteration", v_init=values)
        values = solution.v
        supply = solution.mc.stationary_distributions[0] @ game.assets
        low, high = (capital, high) if supply > capital else (low, capital)
        count += 1
    return (low + high) / 2, count


def aiyagari_table() -> None:
    game = Aiyagari()
    solve = partial(egta.solve, game, iterations=40, tolerance=1e-5)
    result = solve()
    capital, count = bisection(game)  # which also compiles it
    ours, theirs = side_by_side(
        3, partial(seconds, solve), lambda: seconds(lambda: bisection(game))
    )
    found = result.outcomes["capital"][0]
    is_met = abs(found - CAPITAL) <= 0.005 and result.regret < 1e-5
    rows = [
        ["EGTA", f"{found:.4f}", result.regret, len(result.history) - 1, ours, verdict(is_met)],
        [
            "bisection",
            f"{capital:.4f}",
            "",
            count,
            theirs,
            f"{ours / theirs:.1f}: {verdict(ours <= 3 * theirs)}",
        ],
    ]
    table("Aiyagari's economy", ["method", "K", "regret", "best responses", "seconds", ""], rows)


def share_left(name: str, discount: float, oracle: str, seed: int) -> float:
    game = mfg_envs.make_game(name, horizon=math.inf, discount=discount)
    result = egta.solve(game, oracle=oracle, iterations=40, seed=seed)
    return result.regret / result.history[0]["regret"]


def beach_table() -> None:
    seeds = {oracle: options.seeds[: 1 if oracle == "exact" else None] for oracle in SHARES}
    runs = run_all(
        [(share_left, *b, o, s) for b in BEACHES for o in SHARES for s in seeds[o]], options
    )
    rows = []
    for beach in BEACHES:
        found = {o: median(runs[*beach, o, seed] for seed in seeds[o]) for o in SHARES}
        rows.append([*beach, *(f"{x:.3%}: {verdict(x <= SHARES[o])}" for o, x in found.items())])
    table("The share of the regret left after 40 iterations", ["game", "discount", *SHARES], rows)


def grid_cost(size: int) -> list[float]:
    """The CPU seconds of 20 iterations, the process's peak MB, and the share of regret left."""
    game = mfg_envs.make_game("beach-bar-2d", size=size, horizon=math.inf, discount=0.9)
    began = process_time()
    result = egta.solve(game, iterations=20)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return [process_time() - began, peak, result.regret / result.history[0]["regret"]]


def scale_table() -> None:
    runs = run_all([(grid_cost, 32), (grid_cost, 100)], options)
    small, large = runs.values()
    ratio = large[0] / small[0]
    rows = [
        ["32 x 32", *small, ""],
        ["100 x 100", *large, f"{ratio:.1f}: {verdict(ratio <= 20 and large[1] < 2000)}"],
    ]
    table("Scale", ["grid", "CPU seconds", "peak MB", "regret left", "ratio of the times"], rows)


PARTS = {"aiyagari": aiyagari_table, "beach": beach_table, "scale": scale_table}

if __name__ == "__main__":
    options = long_options(__doc__, *PARTS)
    for part in options.parts:
        PARTS[part]()
    finish()
