"""Time and peak memory on large grids and with many players, each run in a new process."""

import resource
import statistics
import sys
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from time import process_time
from typing import Any

from harness import finish, make, side_by_side, table, verdict

import gymnasium

import egta
import mfg_envs
import oracles


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def measure(work: Callable[..., object], *arguments: Any) -> tuple[float, float, float]:
    """CPU seconds, the process's peak MB, and the part of it that the work added."""
    if work is particles:
        particles("linear-quadratic", 2, 10)  # loads torch, which is not the players' doing
    before, began = peak_bytes(), process_time()
    work(*arguments)
    return process_time() - began, peak_bytes() / 1e6, (peak_bytes() - before) / 1e6


def grid(side: int, solver: str, loop: str) -> None:
    egta.solve(make(("beach-bar-2d", side, 50)), solver=solver, loop=loop, iterations=30)


def particles(name: str, dim: int, players: int, iterations: int = 3) -> None:
    """With short training and no planner, which cost the same whatever the players."""
    oracle, simulator = (
        oracles.make_oracle("ppo", steps=2000),
        egta.make_simulator("sampled", players=players, planner=False),
    )
    egta.solve(
        mfg_envs.make_game(name, dim=dim), oracle=oracle, simulator=simulator, iterations=iterations
    )


def allocated(*arguments: Any) -> float:
    """The peak MB of `particles`. The process's own peak hides what fits in memory it has freed."""
    particles(*arguments[:2], 10)  # loads the libraries
    tracemalloc.start()
    particles(*arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def apart(repeats: int, *jobs: tuple[Any, ...]) -> list[list[float]]:
    """The median figures of each job."""
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        samples = [pool.submit(measure, *job).result() for job in jobs * repeats]
    return [
        [statistics.median(c) for c in zip(*samples[i :: len(jobs)], strict=True)]
        for i in range(len(jobs))
    ]


def env_step(crowd: int) -> Callable[[], float]:
    """Microseconds a step of 250 players against a crowd of this size."""
    game = mfg_envs.make_game("linear-quadratic")
    quick = {
        "oracle": oracles.make_oracle("ppo", steps=100),
        "simulator": egta.make_simulator("sampled", players=10),
    }
    played = egta.rollout(egta.solve(game, iterations=0, **quick), crowd)
    envs = gymnasium.make_vec("mfg_envs/Game-v0", 250, game=game, mean_field=played)
    actions = envs.action_space.sample()
    envs.reset()

    def timed() -> float:
        began = process_time()
        for _ in range(1000):
            envs.step(actions)
        return 1000 * (process_time() - began)

    return timed


if __name__ == "__main__":
    small, large = apart(3, *((grid, side, "regularized-rd", "paper") for side in (32, 100)))
    (default,) = apart(1, (grid, 100, "surrogate-rd", "auto"))
    rows = [
        ["32 x 32, regularized-rd, the paper's loop", *small[:2], ""],
        [
            "100 x 100, the same",
            *large[:2],
            f"12 times: {verdict(large[0] <= 12 * small[0] and large[2] <= 12 * small[2])}",
        ],
        ["100 x 100, the defaults", *default[:2], f"2 GB: {verdict(default[1] < 2000)}"],
    ]
    table("30 iterations at horizon 50", ["grid", "CPU seconds", "peak MB", "target"], rows)

    rows = []
    for name, dim in (("linear-quadratic", 2), ("beach-bar-continuous", 1)):
        usual, many = apart(3, *((particles, name, dim, players) for players in (2000, 20_000)))
        time, memory = many[0] / usual[0], allocated(name, dim, 20_000) / allocated(name, dim, 2000)
        rows.append([name, time, memory, many[1], f"12 times: {verdict(max(time, memory) <= 12)}"])
    table(
        "Ten times the players, over three iterations",
        ["game", "time", "memory allocated", "peak MB", "target"],
        rows,
    )
    (wide,) = apart(1, (particles, "linear-quadratic", 50, 2000, 20))
    few, many = side_by_side(5, env_step(1000), env_step(1_000_000))
    rows = [
        ["dim 50, 20 iterations: peak MB", wide[1], f"2 GB: {verdict(wide[1] < 2000)}"],
        [
            "an env step against 1,000,000 players, over one against 1,000",
            many / few,
            f"1.2: {verdict(many <= 1.2 * few)}",
        ],
    ]
    table("linear-quadratic", ["", "", "target"], rows)
    finish()
