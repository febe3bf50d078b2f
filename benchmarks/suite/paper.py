"""The paper's experiments, with its loop and the exact oracle."""

from statistics import mean

from matplotlib.figure import Figure

from benchmarks.games import LARGE_RING, PAPER_GAMES
from benchmarks.harness import plots
from benchmarks.harness.job import Job
from benchmarks.harness.results import Runs
from benchmarks.harness.tables import table
from benchmarks.measures import empirical_game, solving

SOLVERS = ("fp", "rd", "surrogate-rd")
PICTURES = """\
![Regret of FP and three EGTA variants on the paper's games](../docs/figures/paper-regret.png)
![Utility queries by iteration](../docs/figures/paper-queries.png)
![RD and FP inside the last empirical game](../docs/figures/paper-rd-fp.png)"""


def jobs(smoke: bool) -> list[Job]:
    iterations, listed = 1 if smoke else 30, []
    for game in [LARGE_RING] if smoke else PAPER_GAMES:
        arguments = {"game": game, "iterations": iterations}
        listed.append(Job(solving.fictitious_play, arguments, 0.1, "FP"))
        for solver in SOLVERS:
            options = {"solver": solver, "loop": "paper"}
            listed.append(Job(solving.solve, arguments | options, 2, f"EGTA {solver}"))
    inside = {"game": LARGE_RING, "iterations": iterations, "most_steps": 5 if smoke else 1000}
    return [*listed, Job(empirical_game.subroutines, inside, 4)]


def _by_game(runs: Runs) -> dict[str, Runs]:
    return Runs(run for run in runs if "curve" in run).by("game")


def tables(runs: Runs) -> dict[str, str]:
    rows = []
    for game, group in _by_game(runs).items():
        plain, learned = (group.one(solver=solver) for solver in ("rd", "surrogate-rd"))
        share = f"1/{plain['utility_queries'] / learned['utility_queries']:.0f}"
        rows.append([game, *(mean(curve["regret"][-5:]) for curve in group.values("curve")), share])
    columns = ["game", *_by_game(runs)[LARGE_RING].values("label"), "its share of rd's queries"]
    return {"regret": table(columns, rows), "pictures": PICTURES}


def figures(runs: Runs) -> dict[str, Figure]:
    by_game = _by_game(runs)
    regret, panels = plots.panels(list(by_game), "iteration", "regret", columns=3)
    for axes, group in zip(panels, by_game.values(), strict=True):
        for colour, (label, one) in enumerate(group.by("label").items()):
            plots.draw(axes, one, "iteration", "regret", label, f"C{colour}")

    queries, (axes,) = plots.panels([LARGE_RING], "iteration", "utility queries")
    for solver, style in zip(SOLVERS, ("C1", "C2--", "C3"), strict=True):
        one = by_game[LARGE_RING].where(solver=solver)
        plots.draw(axes, one, "iteration", "utility_queries", f"EGTA {solver}", style)

    inside = runs.one(function="empirical_game.subroutines")
    steps, (axes,) = plots.panels([LARGE_RING], "steps", "regret in the empirical game")
    for label, regrets in inside["regrets"].items():
        axes.plot(inside["steps"], [max(value, 1e-13) for value in regrets], label=label)

    drawn = {"paper-regret": regret, "paper-queries": queries, "paper-rd-fp": steps}
    return {stem: plots.add_legend(figure) for stem, figure in drawn.items()}
