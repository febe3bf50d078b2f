"""Sampled payoffs: error against sample size, and what surrogate-rd saves. About two minutes."""

from collections.abc import Iterator
from typing import Any

from harness import finish, late, make, table, title, verdict

import numpy as np

import egta
from mfg_envs.tabular.rules import Rules

INSTANCE = ("beach-bar-1d", 10, 10)
SIZES = (100, 1000, 10_000, 100_000)
# The error falls as 1/sqrt(n) once each cell holds many players. With ten, log(count) is biased.
ASYMPTOTIC = slice(1, None)


def errors(players: int, solved: egta.Result) -> list[float]:
    """Root-mean-square errors over 40 seeds: of utilities, and of the mean field."""
    empirical = egta.make_simulator("sampled", players=players).empirical_game(
        Rules(make(INSTANCE))
    )
    for strategy in solved._origin.strategies[0]:
        empirical.add(0, strategy)
    weights = np.array(solved.history[-1]["weights"][0])
    mean_field, utilities = empirical.payoffs(weights)
    squares = []
    for seed in range(40):
        empirical.begin_iteration(seed)
        wrong = (
            empirical.utilities(weights) - utilities,
            empirical.estimate(weights).states - mean_field.states,
        )
        squares.append([np.mean(array**2) for array in wrong])
    return np.sqrt(np.mean(squares, axis=0)).tolist()


def savings() -> Iterator[list[Any]]:
    simulator = egta.make_simulator("sampled", players=10_000)
    for solver, loop in (
        ("regularized-rd", "paper"),
        ("surrogate-rd", "paper"),
        ("surrogate-rd", "auto"),
    ):
        options = {"solver": solver, "loop": loop, "simulator": simulator, "iterations": 12}
        runs = [egta.solve(make(INSTANCE), seed=seed, **options) for seed in range(3)]
        rollouts, time = (
            np.median([r.history[-1][key] for r in runs]) for key in ("rollouts", "seconds")
        )
        yield [solver, loop, rollouts / 1e6, time, np.median([late(run) for run in runs])]


if __name__ == "__main__":
    solution = egta.solve(make(INSTANCE), iterations=8, loop="paper")
    found = [errors(players, solution) for players in SIZES]
    slopes = np.polyfit(np.log(SIZES[ASYMPTOTIC]), np.log(found[ASYMPTOTIC]), 1)[0]
    rows = [[players, *row] for players, row in zip(SIZES, found, strict=True)]
    rows.append(
        [
            "slope from 1,000, -0.5 +- 0.05",
            *(f"{s:.2f}: {verdict(abs(s + 0.5) <= 0.05)}" for s in slopes),
        ]
    )
    table(f"Sampling error on {title(INSTANCE)}", ["players", "utilities", "mean field"], rows)
    columns = ["solver", "loop", "million rollouts", "seconds", "regret, last five"]
    table("12 iterations with 10,000 players", columns, savings())
    finish()
