"""Do PPO and DQN keep level with the exact oracle? About 25 minutes; --ablation, about 10."""

import argparse
import statistics
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

from harness import CHASING, LARGE_RING, Instance, finish, late, make, save, table, title, verdict

from matplotlib.figure import Figure

import egta
import oracles
from egta.reports.figures import FIGURES, draw_curves

INSTANCES = [("beach-bar-1d", 10, 10), LARGE_RING, ("beach-bar-2d", 10, 10), CHASING]
LEARNERS = ("ppo", "dqn")
ABLATIONS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "one-hot observation": {"observation": "one-hot"},
    "cold start": {"warm_start": False},
    "no reward centring": {"centre_rewards": False},
    "one-hot and no centring": {"observation": "one-hot", "centre_rewards": False},
}


def run(instance: Instance, oracle: str, seed: int, **options: Any) -> egta.Result:
    made = oracles.make_oracle(oracle, **options)
    return egta.solve(make(instance), oracle=made, solver="rd", iterations=20, seed=seed)


def quality(pool: ProcessPoolExecutor, seeds: list[int]) -> Iterator[list[Any]]:
    runs = {
        (instance, name): [pool.submit(run, instance, name, seed) for seed in seeds]
        for instance in INSTANCES
        for name in LEARNERS
    }
    figure = Figure(figsize=(13, 3.2), layout="constrained")
    for instance, axes in zip(INSTANCES, figure.subplots(1, len(INSTANCES)), strict=True):
        groups = {"exact": [run(instance, "exact", 0)]}
        exact = late(groups["exact"][0])
        bound = 1.5 * exact if instance == CHASING else 1.25 * exact + 0.01
        for name in LEARNERS:
            results = groups[name] = [future.result() for future in runs[instance, name]]
            regret = statistics.median(map(late, results))
            time = statistics.median(r.history[-1]["seconds"] / len(r.policy) for r in results)
            spread = f"{min(map(late, results)):.3g} to {max(map(late, results)):.3g}"
            figures = [exact, regret, spread, regret / exact, time]
            yield [title(instance), name, *figures, verdict(regret <= bound)]
        draw_curves(axes, groups, FIGURES["regret"], legend=instance == INSTANCES[0])
        axes.set(title=title(instance), xlabel="iteration")
    figure.supylabel("regret", fontsize="medium")
    save(figure, "oracles")


def ablation(pool: ProcessPoolExecutor, seed: int) -> None:
    cases = [(instance, name) for instance in INSTANCES[:2] for name in LEARNERS]
    runs = {
        label: [pool.submit(run, *case, seed, **options) for case in cases]
        for label, options in ABLATIONS.items()
    }
    table(
        "Regret (capture) over the last five of 20 iterations",
        ["", *(f"{title(instance)} {name}" for instance, name in cases)],
        (
            [label, *(f"{late(f.result()):.3g} ({late(f.result(), 'capture'):.2f})" for f in row)]
            for label, row in runs.items()
        ),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--ablation", action="store_true", help="on the first seed")
    arguments = parser.parse_args()
    with ProcessPoolExecutor(arguments.workers, get_context("spawn")) as workers:
        if arguments.ablation:
            ablation(workers, arguments.seeds[0])
        else:
            columns = [
                "game",
                "oracle",
                "exact",
                "median",
                "range",
                "ratio",
                "seconds a population",
            ]
            rows = quality(workers, arguments.seeds)
            table("Regret over the last five of 20 iterations", [*columns, "target"], rows)
    finish()
