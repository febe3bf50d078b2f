"""What the network adds to regularized-rd, at equal accuracy and at equal queries. Two minutes."""

import statistics
from typing import Any

from harness import BEACH_BARS, CHASING, Instance, finish, late, make, table, title

import egta


def run(instance: Instance, solver: str, **options: Any) -> egta.Result:
    return egta.solve(make(instance), solver=egta.make_solver(solver, **options), iterations=30)


def queries(result: egta.Result) -> int:
    return result.history[-1]["utility_queries"]


def at_equal_queries(instance: Instance, budget: int, **options: Any) -> egta.Result:
    """regularized-rd with the least step cap that spends at least `budget`."""
    for steps in range(1, 51):
        if queries(result := run(instance, "regularized-rd", steps=steps, **options)) >= budget:
            break
    return result


def error(result: egta.Result, key: str) -> float:
    return statistics.median(row[key] for row in result.history if row.get(key) is not None)


def inexactness(result: egta.Result) -> float:
    """The empirical game's regret, as a share of the full game's."""
    return statistics.median(row["empirical_regret"] / row["regret"] for row in result.history[1:])


if __name__ == "__main__":
    same_stop, same_queries, errors = [], [], []
    for instance in [*BEACH_BARS, CHASING]:
        name = title(instance)
        plain, learned = run(instance, "regularized-rd"), run(instance, "surrogate-rd")
        paper, undamped = (
            run(instance, "surrogate-rd", **o) for o in ({"form": "paper"}, {"inertia": 0})
        )
        results = (plain, learned, paper, undamped)
        same_stop.append([name, *(f"{late(r):.3g} ({queries(r):,})" for r in results)])
        matched = at_equal_queries(instance, queries(learned))
        undamped_matched = at_equal_queries(instance, queries(undamped), inertia=0)
        same_queries.append(
            [name, queries(learned), queries(matched), late(learned), late(matched)]
            + [inexactness(result) for result in (undamped, undamped_matched)]
        )
        keys = ("surrogate_error", "surrogate_baseline_error")
        errors.append([name, *(error(result, key) for result in (learned, paper) for key in keys)])
    table(
        "Regret (queries) under the same stopping rule",
        ["game", "regularized-rd", "surrogate-rd", "paper's form", "inertia 0"],
        same_stop,
    )
    table(
        "At equal queries: with the network, and without",
        [
            "game",
            "queries, with",
            "without",
            "regret, with",
            "without",
            "left unsolved, with",
            "without",
        ],
        same_queries,
    )
    table(
        "Median error on points not yet trained on",
        ["game", "difference form", "no-change guess", "paper's form", "no-change guess"],
        errors,
    )
    finish()
