"""PPO and the planner on seven particle games: true regret, reported regret, and cost."""

from collections.abc import Iterator

from matplotlib.figure import Figure
from scipy.stats import binom

from benchmarks.harness import plots
from benchmarks.harness.job import Job
from benchmarks.harness.results import Run, Runs
from benchmarks.harness.tables import number, spread, table
from benchmarks.measures import particles
from benchmarks.suite.sizes import tiny_particles

# The estimated seconds of a job with PPO and with the planner.
GAMES = {
    "linear-quadratic, dim 2": (70, 55),
    "linear-quadratic, dim 10": (75, 55),
    "beach-bar-continuous": (90, 40),
    "execution": (70, 45),
    "systemic risk": (75, 50),
    "savings": (105, 150),
    "crowd motion": (120, 150),
}


def scored_job(game: str, oracle: str, seed: int, seconds: float, smoke: bool) -> Job:
    """A run at the defaults, with its true regret."""
    arguments = {"game": game, "oracle": oracle, "seed": seed}
    if smoke:
        arguments |= tiny_particles(oracle) | {"players": 200}
    return Job(particles.scored, arguments, seconds)


def jobs(smoke: bool) -> list[Job]:
    listed = []
    for game, (ppo, planner) in GAMES.items():
        listed.append(scored_job(game, "ppo", 0, ppo, smoke))
        listed.append(scored_job(game, "planner", 0, planner, smoke))
    return listed


def _start(run: Run) -> float:
    """The first row's true regret where that was measured, and otherwise the reported one."""
    return run["curve"].get("true_regret", run["curve"]["regret"])[0]


def regret_table(runs: Runs) -> str:
    """A row for each game and oracle."""
    rows = []
    for game, of_game in runs.by("game").items():
        for oracle, group in of_game.by("oracle").items():
            shares = [run["regret"] / run["true_regret"] for run in group]
            regrets = [spread(group.values("true_regret")), spread(shares)]
            cost = [group.median("seconds"), group.median("simulator_steps") / 1e6]
            rows.append([game, _start(of_game[0]), oracle, *regrets, *cost])
    columns = ["game", "start", "oracle", "true regret", "reported / true"]
    return table([*columns, "CPU seconds", "million simulator steps"], rows)


def _intervals(runs: Runs) -> tuple[int, int]:
    """The number of rows whose truth is known, and of those whose interval lies above it."""
    above = [
        low > truth
        for curve in runs.values("curve")
        for low, truth in zip(curve["regret_low"], curve["true_regret"], strict=True)
        if truth is not None
    ]
    return len(above), sum(above)


def tables(runs: Runs) -> dict[str, str]:
    rows = []
    for oracle, group in runs.by("oracle").items():
        least, game = min(
            (reported / truth, run["game"])
            for run in group
            for reported, truth in zip(
                run["curve"]["regret"], run["curve"]["true_regret"], strict=True
            )
            if truth is not None
        )
        rows.append([oracle, *_intervals(group), f"{number(least)}, in {game}"])
    columns = ["oracle", "rows", "intervals above the truth", "the least reported / true"]
    picture = (
        "![True and reported regret with PPO and with the planner](../docs/figures/estimates.png)"
    )
    return {"regret": regret_table(runs), "estimates": f"{picture}\n\n{table(columns, rows)}"}


def figures(runs: Runs) -> dict[str, Figure]:
    by_game = runs.where(seed=0).by("game")
    figure, panels = plots.panels(list(by_game), "iteration", "regret")
    for axes, of_game in zip(panels, by_game.values(), strict=True):
        for colour, (oracle, group) in enumerate(of_game.by("oracle").items()):
            curve = group[0]["curve"]
            points = zip(curve["iteration"], curve["true_regret"], strict=True)
            known = [(row, regret) for row, regret in points if regret is not None]
            axes.plot(*zip(*known, strict=True), f"C{colour}", label=f"{oracle}, true")
            plots.draw(axes, group, "iteration", "regret", f"{oracle}, reported", f"C{colour}.")
        axes.set_ylim(bottom=min(of_game.values("true_regret")) / 30)
    return {"estimates": plots.add_legend(figure)}


def headlines(runs: Runs) -> list[list[str]]:
    of_game = runs.where(game="linear-quadratic, dim 10")
    ppo, planner = (of_game.where(oracle=name).median("true_regret") for name in ("ppo", "planner"))
    result = (
        f"from {number(_start(of_game[0]))} to {number(planner)} with the planner, "
        f"and {number(ppo)} with PPO"
    )
    return [["The true regret in a linear-quadratic game of ten continuous dimensions", result]]


def failures(runs: Runs, smoke: bool) -> Iterator[str]:
    """The reported regret is a lower bound, so its interval may lie above the truth by chance only.

    At the tiny size, the truth has too few players to judge by.
    """
    for oracle, group in runs.by("oracle").items():
        count, above = _intervals(group)
        if not smoke and above > binom.ppf(0.95, count, 0.025):
            yield f"with {oracle}, {above} of {count} confidence intervals lie above the truth"
