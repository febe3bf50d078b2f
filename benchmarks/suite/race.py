"""EGTA against three deep baselines and OpenSpiel's MF-PPO, in the four rooms."""

from matplotlib.figure import Figure

from benchmarks.harness import plots
from benchmarks.harness.job import Job
from benchmarks.harness.results import Run, Runs
from benchmarks.harness.tables import number, spread, table
from benchmarks.measures import race
from benchmarks.suite.sizes import SHORT, seeds

EARLY_STEPS = 200_000
# Each baseline has the best of the settings that benchmarks/README.md lists, for 720,000 steps.
ENTRANTS = {
    "EGTA with ppo": {"oracle": {"name": "ppo"}, "iterations": 36},
    "EGTA with dqn": {"oracle": {"name": "dqn"}, "iterations": 36},
    "fp": {"method": "fp", "oracle": {"name": "ppo", "steps": 10_000}, "iterations": 72},
    "self-play": {"method": "self-play", "oracle": {"steps": 45_000}, "iterations": 16},
    "munchausen": {"method": "munchausen", "oracle": {"steps": 20_000}, "iterations": 36},
}


def jobs(smoke: bool) -> list[Job]:
    if smoke:
        tiny = {"game": "four rooms", "oracle": {"steps": 300}, "iterations": 1, **SHORT}
        return [Job(race.train, ENTRANTS["munchausen"] | tiny, 0, "munchausen")]
    listed = [
        Job(race.train, {"game": "four rooms", "seed": seed, **settings}, 29, label)
        for label, settings in ENTRANTS.items()
        for seed in seeds(3, smoke)
    ]
    arguments = {"iterations": 50, "seed": 0}
    return [*listed, Job(race.openspiel_mf_ppo, arguments, 290, "MF-PPO", ("open-spiel",))]


def _early_regret(run: Run) -> float:
    """The regret of the last row within `EARLY_STEPS`."""
    points = zip(run["curve"]["env_steps"], run["curve"]["regret"], strict=True)
    return [regret for steps, regret in points if steps <= EARLY_STEPS][-1]


def tables(runs: Runs) -> dict[str, str]:
    rows = [
        [
            label,
            spread(list(map(_early_regret, group))),
            spread(group.values("regret")),
            group.median("env_steps") / 1e6,
            group.median("seconds"),
        ]
        for label, group in runs.by("label").items()
    ]
    columns = ["method", f"regret within {EARLY_STEPS:,} steps", "last regret"]
    columns += ["million env steps", "CPU seconds"]
    picture = "![Regret in the four rooms, against env steps and seconds](figures/race.png)"
    return {"regret": f"{table(columns, rows)}\n\n{picture}"}


def figures(runs: Runs) -> dict[str, Figure]:
    figure, panels = plots.panels(["", ""], "", "regret")
    for axes, key, title in zip(
        panels, ("env_steps", "seconds"), ("env steps", "CPU seconds"), strict=True
    ):
        axes.set_xlabel(title)
        for colour, (label, group) in enumerate(runs.by("label").items()):
            plots.draw(axes, group, key, "regret", label, f"C{colour}")
    panels[1].set_xscale("log")
    return {"race": plots.add_legend(figure)}


def headlines(runs: Runs) -> list[list[str]]:
    ppo, dqn = (runs.where(label=f"EGTA with {name}") for name in ("ppo", "dqn"))
    if not ppo:
        return []
    start, *ends = map(number, (ppo.median("start"), ppo.median("regret"), dqn.median("regret")))
    result = f"from {start} to {ends[0]} with PPO, and {ends[1]} with DQN"
    return [["The regret in OpenSpiel's four rooms", result]]
