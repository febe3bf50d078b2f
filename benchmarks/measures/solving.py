"""One run of a method on a game, with its curve of regret."""

from collections.abc import Callable
from functools import partial
from time import process_time
from typing import Any

import numpy as np

import egta
import oracles
from benchmarks import games

Options = dict[str, Any] | None
MOST_ROWS = 60  # of a stored curve


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """What `work` returns, and its CPU seconds."""
    began = process_time()
    answer = work()
    return answer, process_time() - began


def summary(result: egta.Result, seconds: float) -> dict[str, Any]:
    """The last row's figures, and the curve. Rows' times are scaled to the run's CPU `seconds`."""
    rows, last = result.history, result.history[-1]
    if len(rows) > MOST_ROWS:
        kept = np.unique(np.geomspace(1, len(rows), MOST_ROWS).round().astype(int)) - 1
        rows = [rows[index] for index in kept]
    curve = {key: [row[key] for row in rows] for key in ("iteration", "regret")}
    curve["seconds"] = [row["seconds"] * seconds / last["seconds"] for row in rows]
    for key in ("env_steps", "utility_queries"):
        if last[key]:
            curve[key] = [row[key] for row in rows]
    totals = ("env_steps", "utility_queries", "rollouts")
    return {
        "regret": last["regret"],
        "start": rows[0]["regret"],
        "iterations": last["iteration"],
        "seconds": seconds,
        **{key: last[key] for key in totals if key in last},
        "curve": curve,
    }


def solver_of(
    game: Any,
    oracle: str = "exact",
    oracle_options: Options = None,
    solver: str = "surrogate-rd",
    solver_options: Options = None,
    loop: str = "auto",
    loop_options: Options = None,
    sampling: Options = None,
    **arguments: Any,
) -> Callable[[], egta.Result]:
    """`egta.solve`, ready to call. `sampling` holds the options of the simulator `sampled`."""
    return partial(
        egta.solve,
        game,
        oracle=oracles.make_oracle(oracle, **oracle_options or {}),
        solver=egta.make_solver(solver, **solver_options or {}),
        loop=egta.make_loop(loop, **loop_options or {}),
        simulator=egta.make_simulator("sampled", **sampling) if sampling else None,
        **arguments,
    )


def solve(game: str, game_options: Options = None, **arguments: Any) -> dict[str, Any]:
    """A run of EGTA. The `arguments` are those of `solver_of`."""
    return summary(*timed(solver_of(games.make(game, game_options), **arguments)))


def fictitious_play(game: str, game_options: Options = None, **arguments: Any) -> dict[str, Any]:
    made = games.make(game, game_options)
    return summary(*timed(partial(egta.fictitious_play, made, **arguments)))


def mirror_descent(game: str, game_options: Options = None, **arguments: Any) -> dict[str, Any]:
    made = games.make(game, game_options)
    return summary(*timed(partial(egta.mirror_descent, made, **arguments)))


def tuned_mirror_descent(
    game: str,
    learning_rates: list[float],
    iterations: int,
    tolerance: float | None = None,
    game_options: Options = None,
) -> dict[str, Any]:
    """The run that reaches the `tolerance` first or, without one, ends with the least regret."""
    runs = []
    for rate in learning_rates:
        limits = {"iterations": iterations, "tolerance": tolerance}
        run = mirror_descent(game, game_options, learning_rate=rate, **limits)
        runs.append(run | {"learning_rate": rate})
        iterations = run["iterations"]  # a later run that needs more is not the best
    return min(runs, key=lambda run: (run["iterations"], run["regret"]))


def reference(game: str) -> dict[str, Any]:
    """The reference solver's run. Its policy is scored anew."""
    made = games.make(game)
    result, seconds = timed(partial(egta.reference_equilibrium, made))
    return {
        "regret": egta.evaluate(made, result.policy).regret,
        "iterations": result.history[-1]["iteration"],
        "seconds": seconds,
    }


def warm_start(
    game: str, change: dict[str, Any], seed: int, game_options: Options = None, **arguments: Any
) -> dict[str, Any]:
    """Two runs on the game after a `change`: from scratch, and from the old game's solution."""
    earlier = solver_of(games.make(game, game_options), seed=seed + 100, **arguments)()
    changed = games.make(game, (game_options or {}) | change)
    cold = summary(*timed(solver_of(changed, seed=seed, **arguments)))
    warm = solver_of(changed, seed=seed, start=earlier, tolerance=cold["regret"], **arguments)
    return {"cold": cold, "warm": summary(*timed(warm))}
