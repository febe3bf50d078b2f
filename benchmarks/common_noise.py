"""Games with common noise, against exact regrets and closed forms. About an hour on two cores."""

import sys
import tracemalloc
from dataclasses import replace
from functools import partial
from statistics import median
from time import process_time
from typing import Any

from harness import ROOT, finish, long_options, run_all, side_by_side, table, verdict

import numpy as np
import truth
from scipy.integrate import solve_ivp

import egta
import mfg_envs
import oracles
from mfg_envs.games.kinds import rules_of
from mfg_envs.particles.scenarios import record_scenarios, twin_crowd

sys.path.append(str(ROOT))
from examples.common_risk import CommonRisk
from examples.investors import Investors

CLOSING_TARGETS = {"exact": 0.01, "ppo": 0.02, "dqn": 0.02}
QUADRATIC_TARGETS = {"planner": 0.01, "ppo": 0.05}
# Each example; its iterations, scenarios and planner's states; and the relative L2 error that Min
# and Hu (2021) publish.
EXAMPLES = {
    "systemic risk": (CommonRisk, (4, 128, 4096), 0.058),
    "investors": (Investors, (5, 1024, 16_384), 0.085),
    "investors, two steps": (partial(Investors, horizon=2), (4, 512, 16_384), 0.085),
}
JUDGES = 500  # players on each path


def cpu_seconds(work: Any) -> float:
    began = process_time()
    work()
    return process_time() - began


def closing(oracle: str, seed: int) -> float:
    game = mfg_envs.make_game("beach-bar-closing")
    return egta.solve(game, oracle=oracle, iterations=20, seed=seed).regret


def closing_table() -> None:
    runs = run_all([(closing, o, s) for o in CLOSING_TARGETS for s in options.seeds], options)
    rows = []
    for oracle, target in CLOSING_TARGETS.items():
        found = median(runs[oracle, seed] for seed in options.seeds)
        rows.append([oracle, found, f"{target}: {verdict(found <= target)}"])
    table("beach-bar-closing: regret at iteration 20", ["oracle", "regret", "target"], rows)
    game = mfg_envs.make_game("beach-bar-closing")
    solves = [partial(egta.solve, own) for own in (game, *rules_of(game).scenario_games)]
    whole, *parts = side_by_side(5, *(partial(cpu_seconds, solve) for solve in solves))
    ratio = whole / sum(parts)
    cells = [whole, sum(parts), f"{ratio:.2f}: {verdict(ratio <= 1.5)}"]
    table("Its CPU seconds with exact", ["whole", "each scenario alone", "ratio"], [cells])


def regret_on(game: Any, result: egta.Result, seed: int) -> float:
    """The true regret, on all paths of the shock."""
    rules = rules_of(game)
    paths = truth.every_path(game)
    crowd = twin_crowd(rules, result.policy, JUDGES, len(paths), (seed, 1))
    return truth.shocked_regret(game, record_scenarios(rules, paths, crowd))


def quadratic(oracle: str, shock: float, seed: int) -> dict[str, float]:
    """A run with the defaults. Without a shock, `true` is its regret if there is one after all."""
    game = mfg_envs.make_game("linear-quadratic", shock=shock)
    began = process_time()
    result = egta.solve(game, oracle=oracle, seed=seed)
    found = {"seconds": process_time() - began, "reported": result.regret}
    if shock:
        return found | {"true": regret_on(game, result, seed)}
    shocked = mfg_envs.make_game("linear-quadratic", shock=1)
    played = egta.rollout(result, JUDGES)
    paths = truth.every_path(shocked)
    arrays = [np.broadcast_to(a, (len(paths), *a.shape)) for a in (played.states, played.actions)]
    everywhere = replace(played, states=arrays[0], actions=arrays[1], shocks=paths)
    return found | {"true": truth.shocked_regret(shocked, everywhere)}


def quadratic_table() -> None:
    first = options.seeds[0]
    jobs = [(quadratic, o, 1, seed) for o in QUADRATIC_TARGETS for seed in options.seeds]
    runs = run_all(jobs + [(quadratic, o, 0, first) for o in QUADRATIC_TARGETS], options)
    rows = []
    for oracle, target in QUADRATIC_TARGETS.items():
        own = [runs[oracle, 1, seed] for seed in options.seeds]
        found = median(run["true"] for run in own)
        share = median(run["reported"] / run["true"] for run in own)
        seconds = median(run["seconds"] for run in own)
        ratio = seconds / runs[oracle, 0, first]["seconds"]
        rows.append([oracle, found, f"{target}: {verdict(found <= target)}"])
        rows[-1] += [f"{share:.2f}: {verdict(share >= 0.5)}", seconds]
        rows[-1] += [f"{ratio:.2f}: {verdict(ratio <= 4)}"]
    rows.append(["a policy that ignores the shock", runs["planner", 0, first]["true"], *[""] * 4])
    columns = ["oracle", "true regret", "target", "reported / true", "CPU seconds"]
    table("linear-quadratic, shock=1", [*columns, "over those without it"], rows)


def met_and_unmet(oracle: str, seed: int) -> list[float]:
    """What a best response loses to the optimum: on paths that it trained on, and on others."""
    game = mfg_envs.make_game("linear-quadratic", shock=1)
    rules = rules_of(game)
    paths = truth.every_path(game)
    uniform = [oracles.Mixture([oracles.Network([])], np.ones(1))]
    field = record_scenarios(rules, paths, twin_crowd(rules, uniform, JUDGES, len(paths), (seed,)))
    order = np.random.default_rng(seed).permutation(len(paths))
    reply = oracles.make_oracle(oracle).best_response(
        game, [field[s] for s in order[:128]], 0, seed
    )
    losses = truth.response_losses(game, field, partial(reply.policy.act, rules))
    return [losses[order[:32]].mean(), losses[order[128:]].mean()]


def unmet_table() -> None:
    runs = run_all(
        [(met_and_unmet, o, s) for o in QUADRATIC_TARGETS for s in options.seeds], options
    )
    rows = [
        [oracle, *np.mean([runs[oracle, seed] for seed in options.seeds], axis=0).tolist()]
        for oracle in QUADRATIC_TARGETS
    ]
    table("What a best response loses to the optimum", ["oracle", "paths it met", "others"], rows)


def equilibrium_actions(game: Any, states: np.ndarray) -> np.ndarray:
    """The closed forms in continuous time, at the `states` (T, n, d) of one scenario."""
    if isinstance(game, Investors):
        _, tolerance, drift, own, market, rivalry = np.moveaxis(states, -1, 0)
        variance = own**2 + market**2
        exposure = np.mean(tolerance * drift * market / variance)
        exposure /= 1 - np.mean(rivalry * market**2 / variance)
        return (tolerance * drift + rivalry * market * exposure) / variance
    riccati = solve_ivp(lambda t, y: 4 * y + y**2 - 0.5, (1, 0), [1], dense_output=True, rtol=1e-9)
    eta = riccati.sol(np.arange(game.horizon) / game.horizon)[0]
    return (1 + eta[:, None]) * (states.mean(axis=1, keepdims=True) - states)[..., 0]


def action_error(title: str, seed: int) -> list[float]:
    """The relative L2 error of the actions that players really take, on 100 new paths."""
    make, (iterations, scenarios, states), _ = EXAMPLES[title]
    game = make()
    unscored = egta.make_simulator("sampled", planner=False, scenarios=scenarios)
    planner = oracles.make_oracle("planner", states=states)
    began = process_time()
    result = egta.solve(game, oracle=planner, iterations=iterations, seed=seed, simulator=unscored)
    seconds = process_time() - began
    sums = np.zeros(2)
    for k in range(100):
        played = egta.rollout(result, 4000, seed=k)
        exact = equilibrium_actions(game, played.states[0, :-1])
        sums += ((played.actions[0, ..., 0] - exact) ** 2).sum(), (exact**2).sum()
    return [float(np.sqrt(sums[0] / sums[1])), game.horizon, seconds]


def examples_table() -> None:
    runs = run_all([(action_error, title, s) for title in EXAMPLES for s in options.seeds], options)
    rows = []
    for title, (*_, published) in EXAMPLES.items():
        error, *more = map(median, zip(*(runs[title, s] for s in options.seeds), strict=True))
        rows.append(
            [title, f"{error:.1%}", f"{published:.1%}: {verdict(error < published)}", *more]
        )
    table("Relative L2 error", ["game", "ours", "Min and Hu", "time steps", "CPU seconds"], rows)


def cost(scenarios: int) -> list[float]:
    """The CPU seconds and the peak of allocated MB, of one iteration with a small planner."""
    game = mfg_envs.make_game("linear-quadratic", shock=1, horizon=5)
    simulator = egta.make_simulator("sampled", scenarios=scenarios, planner=False)
    oracle = oracles.make_oracle("planner", states=8 * scenarios)
    solve = partial(egta.solve, game, oracle=oracle, simulator=simulator)
    tracemalloc.start()
    solve(iterations=0)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return [cpu_seconds(partial(solve, iterations=1)), peak]


def scale_table() -> None:
    runs = run_all([(cost, 128), (cost, 1280)], options)
    ratios = np.divide(runs[(1280,)], runs[(128,)])
    rows = [[count, *own] for (count,), own in runs.items()]
    rows.append(["ratio", *(f"{ratio:.1f}: {verdict(ratio <= 12)}" for ratio in ratios)])
    table("Ten times the scenarios", ["scenarios", "CPU seconds", "peak MB"], rows)


PARTS = {
    "closing": closing_table,
    "quadratic": quadratic_table,
    "unmet": unmet_table,
    "examples": examples_table,
    "scale": scale_table,
}

if __name__ == "__main__":
    options = long_options(__doc__, *PARTS)
    for part in options.parts:
        PARTS[part]()
    finish()
