"""Time to a given regret with steps="auto", against the fixed budget. About 40 minutes."""

from statistics import median
from time import process_time

from harness import (
    CHASING,
    DEFAULT_JOB,
    FOUR_ROOMS,
    LARGE_RING,
    LARGE_TORUS,
    Instance,
    finish,
    long_options,
    make,
    run_all,
    table,
    title,
    verdict,
)

import egta
import oracles

FIXED = 200_000
# The regret to reach, and the largest share of the fixed budget's time. With no regret given, it is
# the one at which the fixed budget ends its 20 iterations.
PARTS: dict[str, tuple[Instance, float | None, float]] = {
    "default": (DEFAULT_JOB, 0.01, 1 / 8),
    "ring": (LARGE_RING, 0.01, 1 / 8),
    "torus": (LARGE_TORUS, None, 0.75),
    "chasing": (CHASING, None, 0.75),
    "rooms": (FOUR_ROOMS, None, 0.75),
}


def until(part: str, name: str, steps: int | str, goal: float | None, seed: int) -> list[float]:
    """The CPU seconds, iterations, env steps and regret of a run that stops at `goal`."""
    game = make(PARTS[part][0])
    oracle = oracles.make_oracle(name, steps=steps)
    oracle.hyperparameters_for(game)  # which loads torch
    began = process_time()
    iterations = 20 if goal is None else 100
    result = egta.solve(game, oracle=oracle, iterations=iterations, tolerance=goal, seed=seed)
    last = result.history[-1]
    return [process_time() - began, last["iteration"], last["env_steps"], last["regret"]]


def medians(part: str, name: str, steps: int | str, goal: float | None) -> list[float]:
    runs = run_all([(until, part, name, steps, goal, seed) for seed in options.seeds], options)
    return [median(column) for column in zip(*runs.values(), strict=True)]


def compared(part: str, name: str) -> list[object]:
    instance, goal, allowed = PARTS[part]
    fixed = medians(part, name, FIXED, goal)
    goal = goal or fixed[-1]
    auto = medians(part, name, "auto", goal)
    ratio = auto[0] / fixed[0]
    is_met = auto[-1] <= goal and ratio <= allowed
    return [title(instance), name, goal, *fixed[:3], *auto[:3], f"{ratio:.2f}: {verdict(is_met)}"]


if __name__ == "__main__":
    options = long_options(__doc__, *PARTS)
    costs = [f"{b}: {c}" for b in ("fixed", "auto") for c in ("seconds", "iterations", "steps")]
    rows = (compared(part, name) for part in options.parts for name in ("ppo", "dqn"))
    table("To the same regret", ["game", "oracle", "regret", *costs, "ratio of seconds"], rows)
    finish()
