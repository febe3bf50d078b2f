"""The paper's experiments, with its loop and the exact oracle. Redraws its figures."""

from harness import BEACH_BARS, CHASING, LARGE_RING, finish, late, make, save, table, title, verdict

import numpy as np
from matplotlib.figure import Figure

import egta
from egta.empirical.tabular import TabularEmpiricalGame
from egta.reports.axes import new_panels, plain_log_scale
from egta.reports.curves import draw_curves
from egta.reports.figures import REGRET
from egta.solvers.base import Problem
from mfg_envs.tabular.rules import Rules

ITERATIONS = 30
SOLVERS = ("fp", "rd", "surrogate-rd")


def inside_one_game(result: egta.Result) -> Figure:
    """Both subroutines on the final empirical game, from uniform weights."""
    empirical = egta.make_simulator("exact").empirical_game(Rules(make(LARGE_RING)))
    for strategy in result._origin.strategies[0]:
        empirical.add(0, strategy)
    simplices, regrets = empirical.simplices, []

    def utilities(weights: np.ndarray) -> np.ndarray:
        answer = TabularEmpiricalGame.utilities(empirical, weights)
        regrets.append(max(simplices.regret(weights, answer), 1e-13))
        return answer

    empirical.utilities = utilities
    figure, (axes,) = new_panels(1, "step of the subroutine", "regret in the empirical game")
    for label, solver in {
        "FP": egta.make_solver("fp"),
        "RD, dt = 0.05": egta.make_solver("rd", step_size=0.05),
        "RD, adaptive": egta.make_solver("rd"),
    }.items():
        regrets.clear()
        solver.solve(Problem(empirical, simplices.uniform(), np.zeros(simplices.size, dtype=bool)))
        axes.plot(regrets, label=label, linewidth=1)
    plain_log_scale(axes)
    axes.set_title(title(LARGE_RING))
    axes.legend(frameon=False)
    return figure


if __name__ == "__main__":
    runs = {}
    for instance in [*BEACH_BARS, CHASING]:
        game = make(instance)
        runs[instance] = {"FP": egta.fictitious_play(game, iterations=ITERATIONS)} | {
            f"EGTA {solver}": egta.solve(game, solver=solver, iterations=ITERATIONS, loop="paper")
            for solver in SOLVERS
        }

    grid = Figure(figsize=(11, 12.5), layout="constrained")
    for place, (instance, results) in enumerate(runs.items(), start=1):
        axes = grid.add_subplot(5, 3, place, title=title(instance))
        draw_curves(axes, {k: [r] for k, r in results.items()}, REGRET, legend=place == 1)
    grid.supxlabel("iteration")
    grid.supylabel("regret")
    save(grid, "paper-regret")
    queries = egta.plot(runs[LARGE_RING], "queries")
    queries.axes[0].set_title(f"{title(LARGE_RING)}; fp and rd coincide")
    save(queries, "paper-queries")
    save(inside_one_game(runs[LARGE_RING]["EGTA rd"]), "paper-rd-fp")

    rows = []
    for instance, results in runs.items():
        fp, *others = (result.regret for result in results.values())
        rows.append([title(instance), fp, *others, verdict(max(others) < fp)])
    table("Regret at iteration 30", ["game", *runs[CHASING], "all below FP"], rows)

    rows = []
    for instance, results in runs.items():
        plain, learned = results["EGTA rd"], results["EGTA surrogate-rd"]
        spent = [result.history[-1]["utility_queries"] for result in (plain, learned)]
        met = 15 * spent[1] <= spent[0] and late(learned) <= 1.15 * late(plain) + 0.02
        outcome = "no target" if instance == CHASING else verdict(met)
        saving = f"1/{spent[0] / spent[1]:.0f}"
        rows.append([title(instance), spent[1], saving, late(plain), late(learned), outcome])
    columns = ["game", "queries", "share of rd's", "rd's regret", "its regret", "target"]
    table("surrogate-rd over 30 iterations; regret is the mean of the last five", columns, rows)
    finish()
