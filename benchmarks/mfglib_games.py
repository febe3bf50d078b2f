"""Regret after 50 iterations on MFGLib's ten games. Six minutes; needs the extra `mfglib`."""

from harness import finish, table, verdict

import torch
from mfglib.env import Environment

import egta
import mfg_envs

NAMES = (
    *("beach_bar", "building_evacuation", "conservative_treasure_hunting", "crowd_motion"),
    *("equilibrium_price", "left_right", "linear_quadratic", "random_linear"),
    *("rock_paper_scissors", "susceptible_infected"),
)

if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    rows = []
    for name in NAMES:
        game = mfg_envs.from_mfglib(getattr(Environment, name)())
        results = [
            egta.solve(game, solver="newton", iterations=50),
            egta.solve(game, solver="surrogate-rd", iterations=50),
            egta.fictitious_play(game, iterations=50),
            egta.mirror_descent(game, iterations=50),
        ]
        rows.append(
            [name, *(result.regret for result in results), results[0].history[-1]["seconds"]]
        )
    columns = [
        "environment",
        "EGTA newton",
        "EGTA surrogate-rd",
        "FP",
        "mirror descent",
        "newton's seconds",
    ]
    table("Regret after 50 iterations", columns, rows)
    wins = sum(row[1] <= row[3] for row in rows)
    print(f"\nnewton is at or below FP on {wins} of 10; the target of 8 is {verdict(wins >= 8)}.")
    finish()
