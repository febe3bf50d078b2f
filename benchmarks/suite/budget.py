"""The time that the adaptive budget of environment steps saves on the default job."""

from matplotlib.figure import Figure

from benchmarks.games import DEFAULT_JOB
from benchmarks.harness import plots
from benchmarks.harness.job import Job
from benchmarks.harness.results import Run, Runs
from benchmarks.harness.tables import number, table
from benchmarks.measures import solving
from benchmarks.suite.sizes import SHORT, tabular_job, tiny_oracle

GOAL = 0.01
FIXED_STEPS = 200_000
SECONDS = {"ppo": (22, 47), "dqn": (13, 59)}  # with the adaptive budget, and with the fixed one


def jobs(smoke: bool) -> list[Job]:
    listed = []
    for oracle, (adaptive, fixed) in SECONDS.items():
        arguments = {"game": DEFAULT_JOB, "oracle": oracle, "seed": 0, "iterations": 36}
        arguments |= {"oracle_options": {"steps": FIXED_STEPS}, "tolerance": GOAL}
        if smoke:
            arguments |= tiny_oracle(oracle) | SHORT
        listed.append(tabular_job(DEFAULT_JOB, oracle, 0, adaptive, smoke))
        listed.append(Job(solving.solve, arguments, fixed, label="fixed"))
    return listed


def _cost(run: Run, key: str) -> str:
    """The run's `key` at its first row with a regret of at most the goal."""
    pairs = zip(run["curve"][key], run["curve"]["regret"], strict=True)
    return next((number(cost) for cost, regret in pairs if regret <= GOAL), "not reached")


def _budget(run: Run) -> str:
    return "fixed" if run["label"] == "fixed" else "auto"


def tables(runs: Runs) -> dict[str, str]:
    keys = ("iteration", "env_steps", "seconds")
    rows = [[run["oracle"], _budget(run), *(_cost(run, key) for key in keys)] for run in runs]
    costs = table(["oracle", "budget", "iterations", "env steps", "CPU seconds"], rows)
    picture = "![Regret of the default job against CPU seconds](../docs/figures/budget.png)"
    return {"costs": f"{costs}\n\n{picture}"}


def figures(runs: Runs) -> dict[str, Figure]:
    figure, (axes,) = plots.panels([DEFAULT_JOB], "CPU seconds", "regret")
    for colour, (oracle, group) in enumerate(runs.by("oracle").items(), start=1):
        for run in group:
            style = f"C{colour}{'-' if _budget(run) == 'auto' else '--'}"
            plots.draw(axes, Runs([run]), "seconds", "regret", f"{oracle}, {_budget(run)}", style)
    return {"budget": plots.add_legend(figure)}


def headlines(runs: Runs) -> list[list[str]]:
    adaptive, fixed = (_cost(run, "seconds") for run in runs.where(oracle="ppo"))
    result = f"{adaptive} with the adaptive budget, and {fixed} with a fixed one"
    return [[f"Its seconds to a regret of {GOAL}", result]]
