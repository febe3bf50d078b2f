"""Iterations to regret 0.01, and the reference equilibrium's regret. Under a minute."""

from collections.abc import Iterator
from typing import Any

from harness import BEACH_BARS, CHASING, LARGE_RING, finish, make, table, title, verdict

import egta


def to_a_hundredth() -> Iterator[list[Any]]:
    for instance in (LARGE_RING, ("beach-bar-2d", 10, 30)):
        game, stop = make(instance), {"iterations": 5000, "tolerance": 0.01}
        results = [
            egta.solve(game, solver="newton", **stop),
            egta.solve(game, solver=egta.make_solver("newton", smoothing=0), **stop),
            egta.fictitious_play(game, **stop),
        ]
        counts = [len(result.history) - 1 for result in results]
        yield [title(instance), *counts, verdict(counts[0] <= 300)]


def references() -> Iterator[list[Any]]:
    for instance in [*BEACH_BARS, CHASING]:
        game = make(instance)
        result = egta.reference_equilibrium(game)
        score, last = egta.evaluate(game, result.policy), result.history[-1]
        figures = [last["iteration"], last["seconds"], score.regret, f"{score.values[0]:.6f}"]
        yield [title(instance), *figures, verdict(score.regret <= 1e-8)]


if __name__ == "__main__":
    table(
        "Iterations to regret 0.01",
        ["game", "newton", "smoothing 0", "FP", "300"],
        to_a_hundredth(),
    )
    table(
        "reference_equilibrium",
        ["game", "steps", "seconds", "regret", "value", "1e-8"],
        references(),
    )
    finish()
