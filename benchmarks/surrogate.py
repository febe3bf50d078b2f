"""What the learned model adds to regularized-rd at equal queries. About three minutes."""

import math
import statistics
from typing import Any

from harness import BEACH_BARS, CHASING, Instance, finish, late, make, table, title, verdict

import egta


def run(instance: Instance, solver: str, **options: Any) -> egta.Result:
    return egta.solve(make(instance), solver=egta.make_solver(solver, **options), iterations=30)


def queries(result: egta.Result) -> int:
    return result.history[-1]["utility_queries"]


def at_equal_queries(instance: Instance, budget: int) -> egta.Result:
    """regularized-rd, with its step cap raised until it spends at least `budget`."""
    steps = 12
    while queries(result := run(instance, "regularized-rd", steps=steps)) < budget and steps < 100:
        steps = math.ceil(steps * budget / queries(result))
    return result


def error_share(result: egta.Result) -> float:
    """The model's error on points not yet learned from, over that of guessing no change."""
    rows = [row for row in result.history if row.get("surrogate_baseline_error")]
    return statistics.median(
        row["surrogate_error"] / row["surrogate_baseline_error"] for row in rows
    )


if __name__ == "__main__":
    rows, ratios = [], []
    for instance in [*BEACH_BARS, CHASING]:
        learned = run(instance, "surrogate-rd")
        plain = at_equal_queries(instance, queries(learned))
        ratios.append(late(learned) / late(plain))
        figures = [
            queries(learned),
            queries(plain),
            late(learned),
            late(plain),
            error_share(learned),
        ]
        rows.append([title(instance), *figures, f"{ratios[-1]:.2f}: {verdict(ratios[-1] <= 1.1)}"])
    mean = statistics.geometric_mean(ratios)
    rows.append(["geometric mean", *[""] * 5, f"{mean:.2f}, under 1: {verdict(mean < 1)}"])
    columns = [
        "game",
        "queries, with",
        "without",
        "regret, with",
        "without",
        "error share",
        "ratio, 1.1",
    ]
    table("With the model and without; regret is the mean of the last five", columns, rows)
    finish()
