"""The planner, as an oracle and as the judge of PPO's runs. About 90 minutes."""

import sys
from functools import partial
from statistics import median
from time import process_time
from typing import Any

from harness import ROOT, finish, long_options, run_all, save, side_by_side, table, verdict

import numpy as np
import truth
from matplotlib.figure import Figure
from scipy.stats import binom

import egta
import mfg_envs
import oracles
from egta.reports.axes import plain_log_scale, whole_ticks
from mfg_envs.particles.network import Mixture
from mfg_envs.particles.rules import ParticleRules
from mfg_envs.particles.simulation import play

sys.path.append(str(ROOT))
from examples.crowd_motion import CrowdMotion
from examples.execution import Execution
from examples.savings import Savings
from examples.systemic_risk import SystemicRisk

QUADRATIC = partial(mfg_envs.make_game, "linear-quadratic")
BEACH = partial(mfg_envs.make_game, "beach-bar-continuous")
# Each game's factory, its true regret, and the planner's target.
GAMES: dict[str, Any] = {
    "linear-quadratic, dim 2": (QUADRATIC, truth.linear_quadratic_regret, 0.0005),
    "linear-quadratic, dim 10": (partial(QUADRATIC, dim=10), truth.linear_quadratic_regret, 0.003),
    "beach bar, 1-D": (BEACH, truth.beach_bar_regret, 0.05),
    "execution": (Execution, truth.execution_regret, 0.0001),
    "systemic risk": (SystemicRisk, truth.systemic_risk_regret, 0.001),
    "savings": (Savings, truth.savings_regret, 0.005),
    "crowd motion": (CrowdMotion, truth.crowd_motion_regret, 0.6),
}
SOLVED_EARLY = ("linear-quadratic, dim 2", "linear-quadratic, dim 10", "execution", "systemic risk")
ITERATIONS = 20
PLANNER_ROWS = (0, 2, 4, 6, 10, 15, 20)
JUDGES = 40_000  # players on whom the truth is measured
LAST_JUDGES = 200_000

History = list[dict[str, Any]]


def timed(game: Any, oracle: str, seed: int, planner: bool = True) -> egta.Result:
    """A run with the defaults. Its last row has the seconds of one core."""
    simulator = egta.make_simulator("sampled", planner=planner)
    began = process_time()
    result = egta.solve(game, oracle=oracle, iterations=ITERATIONS, seed=seed, simulator=simulator)
    result.history[-1]["seconds"] = process_time() - began
    return result


def scored(title: str, oracle: str, seed: int) -> History:
    """A run's rows, each with its `truth`. Those of the planner are thinned, to save time."""
    make, true_regret, _ = GAMES[title]
    game = make()
    result = timed(game, oracle, seed)
    rows = result.history if oracle == "ppo" else [result.history[k] for k in PLANNER_ROWS]
    for row in rows:
        weights = np.array(row["weights"][0])
        mixture = Mixture(result.policy[0].strategies[: len(weights)], weights)
        players = LAST_JUDGES if row is result.history[-1] else JUDGES
        row["truth"] = true_regret(game, play(ParticleRules(game), [mixture], players, (seed, 1)))
    return rows


def unscored_seconds(title: str, seed: int) -> float:
    """Those of a PPO run without the planner."""
    return float(timed(GAMES[title][0](), "ppo", seed, planner=False).history[-1]["seconds"])


def chasing(oracle: str, seed: int) -> History:
    return timed(mfg_envs.make_game("chasing-continuous"), oracle, seed).history


def histories(title: str, oracle: str) -> list[History]:
    return [runs[title, oracle, seed] for seed in options.seeds]


def at_row(title: str, oracle: str, key: str, row: int = -1) -> float:
    """The median over seeds."""
    return float(median(history[row][key] for history in histories(title, oracle)))


def share(row: dict[str, Any]) -> float:
    return float(row["regret"] / row["truth"])


def planner_table() -> None:
    rows = []
    for title, (*_, target) in GAMES.items():
        start = at_row(title, "planner", "truth", 0)
        early = at_row(title, "planner", "truth", PLANNER_ROWS.index(6)) / start
        final = at_row(title, "planner", "truth")
        reported = median(share(history[-1]) for history in histories(title, "planner"))
        ratio = at_row(title, "planner", "seconds") / runs[title, options.seeds[0]]
        rows.append(
            [
                title,
                start,
                f"{early:.2g}" + (f": {verdict(early <= 0.001)}" if title in SOLVED_EARLY else ""),
                final,
                f"{target}: {verdict(final <= target)}",
                f"{reported:.2f}: {verdict(reported >= 0.5 or final < 1e-5 * start)}",
                at_row(title, "planner", "seconds"),
                f"{ratio:.2f}: {verdict(ratio < 1)}",
            ]
        )
    columns = ["game", "start", "share left after 6", "true regret", "target", "reported / true"]
    table("The planner", [*columns, "CPU seconds", "over unscored PPO's"], rows)


def ppo_table() -> None:
    rows = []
    for title in GAMES:
        final = median(share(history[-1]) for history in histories(title, "ppo"))
        least = median(min(map(share, history)) for history in histories(title, "ppo"))
        seed = options.seeds[0]
        ratio = runs[title, "ppo", seed][-1]["seconds"] / runs[title, seed]
        rows.append(
            [
                title,
                at_row(title, "ppo", "truth"),
                f"{final:.2f}: {verdict(final >= 0.7)}",
                f"{least:.2f}: {verdict(least >= 0.5)}",
                at_row(title, "ppo", "seconds"),
                f"{ratio:.2f}: {verdict(ratio <= 4 / 3)}",
            ]
        )
    columns = ["game", "true regret", "reported / true", "at the worst row", "CPU seconds"]
    table("PPO, scored by the planner", [*columns, "over unscored PPO's"], rows)


def interval_table(oracle: str) -> None:
    rows = [row for title in GAMES for history in histories(title, oracle) for row in history]
    above = sum(row["regret_low"] > row["truth"] for row in rows)
    allowed = int(binom.ppf(0.95, len(rows), 0.025))
    cells = [len(rows), above, f"{allowed}: {verdict(above <= allowed)}"]
    table(f"Intervals with {oracle}", ["rows", "above the truth", "chance allows"], [cells])


def draw() -> None:
    figure = Figure(figsize=(12, 5.5), layout="constrained")
    *panels, spare = figure.subplots(2, 4).flat
    for title, axes in zip(GAMES, panels, strict=True):
        for oracle, name, colour in (("ppo", "PPO", "C0"), ("planner", "planner", "C1")):
            history = histories(title, oracle)[0]
            x = [row["iteration"] for row in history]
            axes.plot(
                x, [row["truth"] for row in history], color=colour, label=f"{name}, true regret"
            )
            reported = [row["regret"] or np.nan for row in history]
            axes.plot(x, reported, ".", color=colour, label=f"{name}, reported")
        axes.set(title=title, xlabel="iteration")
        plain_log_scale(axes)
        axes.set_ylim(bottom=min(row["truth"] for row in history) / 30)
        whole_ticks(axes.xaxis)
    spare.legend(*panels[0].get_legend_handles_labels(), frameon=False, loc="center")
    spare.set_axis_off()
    save(figure, "estimates")


def response_seconds(game: Any) -> float:
    began = process_time()
    oracles.make_oracle("planner").best_response(game, None)
    return process_time() - began


def horizon_table() -> None:
    rows = []
    for title in ("beach bar, 1-D", "systemic risk"):
        make = GAMES[title][0]
        games = [make(horizon=horizon) for horizon in (10, 100)]
        short, long = side_by_side(1, *(partial(response_seconds, game) for game in games))
        rows.append([title, short, long, f"{long / short:.1f}: {verdict(long <= 20 * short)}"])
    table("CPU seconds of a best response", ["game", "horizon 10", "horizon 100", "ratio"], rows)


def chasing_table() -> None:
    rows = []
    for oracle in ("planner", "ppo"):
        first, *_, last = runs[oracle, options.seeds[0]]
        rows.append([oracle, first["regret"], last["regret"], last["regret_high"], last["seconds"]])
    columns = ["oracle", "start", "reported regret", "95% high", "CPU seconds"]
    table("chasing-continuous, on the first seed", columns, rows)


if __name__ == "__main__":
    options = long_options(__doc__, "planner", "ppo", "horizon", "chasing")
    judged = [oracle for oracle in ("planner", "ppo") if oracle in options.parts]
    jobs: list[Any] = [(scored, g, o, s) for s in options.seeds for o in judged for g in GAMES]
    if judged:
        jobs += [(unscored_seconds, title, options.seeds[0]) for title in GAMES]
    if "chasing" in options.parts:
        jobs += [(chasing, oracle, options.seeds[0]) for oracle in ("ppo", "planner")]
    runs = run_all(jobs, options)
    for oracle in judged:
        {"planner": planner_table, "ppo": ppo_table}[oracle]()
        interval_table(oracle)
    if len(judged) == 2:
        draw()
    if "horizon" in options.parts:
        horizon_table()
    if "chasing" in options.parts:
        chasing_table()
    finish()
