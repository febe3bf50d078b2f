"""Regret after 50 iterations on MFGLib's ten games and our epidemic. Needs the extra `mfglib`."""

import sys

from harness import ROOT, finish, seconds, side_by_side, table, verdict

import torch
from mfglib.env import Environment

import egta
import mfg_envs

sys.path.append(str(ROOT))
from examples import sis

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
        ours, theirs = egta.solve(game, iterations=50), egta.mirror_descent(game, iterations=50)
        best = min(row["regret"] for row in ours.history)
        holds = verdict(ours.regret <= max(1.5 * best, 0.01))
        rows.append(
            [
                name,
                ours.regret,
                theirs.regret,
                egta.fictitious_play(game, iterations=50).regret,
                holds,
            ]
        )
    columns = ["environment", "EGTA", "mirror descent", "FP", "ends near its best"]
    table("Regret after 50 iterations", columns, rows)
    wins = sum(row[1] <= row[2] for row in rows)
    print(f"\nAt or below mirror descent on {wins} of 10; 9 is {verdict(wins >= 9)}.")

    game = sis.make(horizon=50)
    runs = {
        "EGTA": lambda: egta.solve(game, iterations=50),
        "mirror descent": lambda: egta.mirror_descent(game, iterations=50),
    }
    ours, theirs = (run().regret for run in runs.values())
    slow, quick = side_by_side(3, *(lambda run=run: seconds(run) for run in runs.values()))
    rows = [
        ["regret", ours, theirs, verdict(ours <= theirs)],
        ["seconds", slow, quick, f"{slow / quick:.0f} times; 30: {verdict(slow <= 30 * quick)}"],
    ]
    table("The epidemic at horizon 50", ["", *runs, "target"], rows)
    finish()
