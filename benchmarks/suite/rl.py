"""The exact oracle, PPO and DQN at their defaults, on tabular games."""

from matplotlib.figure import Figure

from benchmarks.games import CHASING, DEFAULT_JOB, LARGE_RING, LARGE_TORUS
from benchmarks.harness import plots
from benchmarks.harness.job import Job
from benchmarks.harness.results import Runs
from benchmarks.harness.tables import number, spread, table
from benchmarks.suite.sizes import seeds, tabular_job

ORACLES = ("exact", "ppo", "dqn")
# Each game's number of seeds, and the estimated seconds of a run with each oracle.
GAMES = {
    DEFAULT_JOB: (3, (2, 12, 13)),
    LARGE_RING: (1, (2, 8, 12)),
    LARGE_TORUS: (1, (2, 18, 16)),
    CHASING: (1, (1, 18, 50)),
}


def oracle_jobs(game: str, count: int, seconds: tuple[float, ...], smoke: bool) -> list[Job]:
    """A run of `exact`, and `count` runs of each learner."""
    return [
        tabular_job(game, oracle, seed, estimate, smoke)
        for oracle, estimate in zip(ORACLES, seconds, strict=True)
        for seed in seeds(1 if oracle == "exact" else count, smoke)
    ]


def jobs(smoke: bool) -> list[Job]:
    games = (DEFAULT_JOB, CHASING) if smoke else GAMES
    return [job for game in games for job in oracle_jobs(game, *GAMES[game], smoke)]


def oracle_table(runs: Runs) -> str:
    """A row for each game and label."""
    rows = []
    for game, of_game in runs.by("game").items():
        for label, group in of_game.by("label").items():
            cost = [group.median("env_steps") / 1e6 or "", group.median("seconds")]
            rows.append([game, group[0]["start"], label, spread(group.values("regret")), *cost])
    return table(["game", "start", "oracle", "regret", "million env steps", "CPU seconds"], rows)


def tables(runs: Runs) -> dict[str, str]:
    picture = "![Regret by iteration with the three oracles](figures/oracles.png)"
    return {"regret": f"{oracle_table(runs)}\n\n{picture}"}


def figures(runs: Runs) -> dict[str, Figure]:
    by_game = runs.by("game")
    figure, panels = plots.panels(list(by_game), "iteration", "regret")
    for axes, of_game in zip(panels, by_game.values(), strict=True):
        for colour, (oracle, group) in enumerate(of_game.by("oracle").items()):
            plots.draw(axes, group, "iteration", "regret", oracle, f"C{colour}")
    return {"oracles": plots.add_legend(figure)}


def headlines(runs: Runs) -> list[list[str]]:
    ppo, exact = (runs.where(game=DEFAULT_JOB, oracle=oracle) for oracle in ("ppo", "exact"))
    result = (
        f"from {number(ppo.median('start'))} to {number(ppo.median('regret'))}, in "
        f"{number(ppo.median('seconds'))} s; as many exact best responses reach "
        f"{number(exact.median('regret'))}"
    )
    return [["The regret of the default job, with PPO", result]]
