"""With the exact oracle: each lever of the loop, the way to regret 0.01, and the reference."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from harness import (
    BEACH_BARS,
    CHASING,
    GOALS,
    LARGE_RING,
    LARGE_TORUS,
    finish,
    make,
    seconds,
    side_by_side,
    table,
    title,
    verdict,
)

import egta

LEVERS: dict[str, Any] = {
    "default": {},
    "soft false": {"soft": False},
    "regions 1": {"regions": 1},
    "columns 1000": {"columns": 1000},
    "accurate false": {"accurate": False},
}
STEP_SIZES = (0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 1.0, 1.2, 1.5)


def levers() -> Iterator[list[Any]]:
    for name, options in LEVERS.items():
        loop = egta.make_loop("auto", **options)
        yield [name, *(egta.solve(make(instance), loop=loop).regret for instance in GOALS)]
    yield [
        "the paper's loop",
        *(egta.solve(make(instance), loop="paper").regret for instance in GOALS),
    ]


def to_a_hundredth() -> Iterator[list[Any]]:
    for instance in (LARGE_RING, LARGE_TORUS):
        game, stop = make(instance), {"iterations": 5000, "tolerance": 0.01}
        best, rate = 5000, 0.0
        for size in sorted(STEP_SIZES, key=lambda size: abs(size - 0.6)):
            found = egta.mirror_descent(game, learning_rate=size, iterations=best, tolerance=0.01)
            if found.regret <= 0.01:
                best, rate = len(found.history) - 1, size
        methods = {
            "default": partial(egta.solve, game, **stop),
            "regions 1": partial(egta.solve, game, loop=egta.make_loop("auto", regions=1), **stop),
            "newton": partial(egta.solve, game, solver="newton", **stop),
            "newton, the paper's loop": partial(
                egta.solve, game, solver="newton", loop="paper", **stop
            ),
            "FP": partial(egta.fictitious_play, game, **stop),
            f"mirror descent, step {rate}": partial(
                egta.mirror_descent, game, learning_rate=rate, **stop
            ),
        }
        times = side_by_side(3, *(partial(seconds, method) for method in methods.values()))
        for (name, method), time in zip(methods.items(), times, strict=True):
            count = len(method().history) - 1
            target = verdict(count <= 100) if name == "default" else ""
            yield [title(instance), name, count, time, time / times[-1], target]


def references() -> Iterator[list[Any]]:
    for instance in [*BEACH_BARS, CHASING]:
        game = make(instance)
        result = egta.reference_equilibrium(game)
        score, last = egta.evaluate(game, result.policy), result.history[-1]
        figures = [last["iteration"], last["seconds"], score.regret, f"{score.values[0]:.6f}"]
        yield [title(instance), *figures, verdict(score.regret <= 1e-8)]


if __name__ == "__main__":
    table("Regret at iteration 20", ["loop", *map(title, GOALS)], levers())
    columns = [
        "game",
        "method",
        "iterations",
        "seconds",
        "times mirror descent's",
        "100 iterations",
    ]
    table("To regret 0.01", columns, to_a_hundredth())
    table(
        "reference_equilibrium",
        ["game", "steps", "seconds", "regret", "value", "1e-8"],
        references(),
    )
    finish()
