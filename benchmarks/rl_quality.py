"""Regret after 20 iterations with the exact oracle, and PPO and DQN at 200,000 steps. An hour."""

import dataclasses
import warnings
from statistics import median
from time import process_time
from typing import Any

from harness import (
    DEFAULT_JOB,
    GOALS,
    Instance,
    finish,
    long_options,
    make,
    run_all,
    save,
    table,
    title,
    verdict,
)

import numpy as np
from matplotlib.figure import Figure

import egta
import oracles
from egta.reports.axes import plain_log_scale

LEARNERS = ("ppo", "dqn")
FULL = {"steps": 200_000}


def history(instance: Instance, oracle: str, seed: int, loop: str) -> list[dict[str, Any]]:
    made = oracles.make_oracle(oracle, **({} if oracle == "exact" else FULL))
    began = process_time()
    rows = egta.solve(make(instance), oracle=made, iterations=20, seed=seed, loop=loop).history
    rows[-1]["seconds"] = process_time() - began  # of the CPU, which a busy machine changes less
    return rows


class Control:
    """PPO with a part taken away, to show what the loop earns and what the learner earns."""

    def __init__(self, trained: bool, rewards_table: bool) -> None:
        # A new random network each time. It still takes steps, which fill the table of rewards.
        untrained = {"learning_rate": 0.0, "warm_start": False, "steps": 20_000}
        self._ppo = oracles.make_oracle("ppo", **(FULL if trained else untrained))
        self._tables = slice(None) if rewards_table else slice(-1)

    def best_response(self, *arguments: Any, **options: Any) -> oracles.Reply:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "PPO learned nothing")
            reply = self._ppo.best_response(*arguments, **options)
        return dataclasses.replace(reply, preferences=reply.preferences[self._tables])


CONTROLS = {
    "PPO": (True, True),
    "PPO, without the table of immediate rewards": (True, False),
    "an untrained network": (False, True),
    "an untrained network, without that table": (False, False),
}


def controlled(control: str, seed: int) -> float:
    return egta.solve(make(DEFAULT_JOB), oracle=Control(*CONTROLS[control]), seed=seed).regret


if __name__ == "__main__":
    options = long_options(__doc__, "regret", "time", "controls")
    seeds, jobs = options.seeds, []
    if "time" in options.parts:  # in turns, so that noise falls on both loops alike
        jobs += [
            (history, DEFAULT_JOB, o, s, loop)
            for o in LEARNERS
            for s in seeds
            for loop in ("paper", "auto")
        ]
    if "regret" in options.parts:
        jobs += [(history, game, o, s, "auto") for game in GOALS for s in seeds for o in LEARNERS]
    runs = run_all(dict.fromkeys(jobs), options)

    def last(instance: Instance, oracle: str, key: str, loop: str = "auto") -> list[float]:
        return [runs[instance, oracle, seed, loop][-1][key] for seed in seeds]

    if "regret" in options.parts:
        figure, rows = Figure(figsize=(13, 2.9), layout="constrained"), []
        for (instance, goal), axes in zip(
            GOALS.items(), figure.subplots(1, len(GOALS)), strict=True
        ):
            exact, papers = (history(instance, "exact", 0, loop) for loop in ("auto", "paper"))
            axes.plot(
                [row["regret"] for row in papers], "--", color="0.5", label="exact, paper's loop"
            )
            axes.plot([row["regret"] for row in exact], label="exact")
            found, bound = exact[-1]["regret"], 1.25 * goal + 0.02
            row = [
                title(instance),
                papers[-1]["regret"],
                f"{found:.2g}; {goal}: {verdict(found <= goal)}",
            ]
            for name in LEARNERS:
                curves = np.array(
                    [[r["regret"] for r in runs[instance, name, s, "auto"]] for s in seeds]
                )
                (line,) = axes.plot(np.median(curves, axis=0), label=name)
                axes.fill_between(
                    range(21), curves.min(0), curves.max(0), color=line.get_color(), alpha=0.2
                )
                ends = curves[:, -1]
                spread = f" ({ends.min():.2g} to {ends.max():.2g})" * (len(ends) > 1)
                row.append(f"{median(ends):.2g}{spread}")
                row.append(f"{bound:.3g}: {verdict(median(ends) <= bound)}")
            rows.append(row)
            axes.set(title=title(instance), xlabel="iteration")
            plain_log_scale(axes)
        figure.axes[0].legend(frameon=False, fontsize="small", loc="lower left")
        figure.supylabel("regret", fontsize="medium")
        save(figure, "oracles")
        columns = ["game", "paper's loop, exact", "exact; target", "ppo", "target", "dqn", "target"]
        table("Regret at iteration 20: the median, and the range of the seeds", columns, rows)
    if "time" in options.parts:
        rows = []
        for name in LEARNERS:
            paper, auto = (
                [
                    median(last(DEFAULT_JOB, name, key, loop))
                    for key in ("regret", "env_steps", "seconds")
                ]
                for loop in ("paper", "auto")
            )
            ratio = auto[2] / paper[2]
            rows.append([name, "paper", *paper, ""])
            rows.append([name, "auto", *auto, f"{ratio:.2f}: {verdict(ratio <= 1.25)}"])
        columns = ["oracle", "loop", "regret", "env steps", "CPU seconds", "1.25 times"]
        table("The default job", columns, rows)
    if "controls" in options.parts:
        found = run_all([(controlled, name, seed) for name in CONTROLS for seed in seeds], options)
        ends = {name: [found[name, seed] for seed in seeds] for name in CONTROLS}
        rows = [[name, median(own), min(own), max(own)] for name, own in ends.items()]
        table("Controls on the default job", ["oracle", "regret", "least", "most"], rows)
    finish()
