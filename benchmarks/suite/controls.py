"""What the learner adds to the loop, what its aids add to the learner, and its speed."""

from benchmarks.harness.job import Job
from benchmarks.harness.results import Runs
from benchmarks.harness.tables import number, spread, table
from benchmarks.measures import learners
from benchmarks.suite.sizes import SHORT, seeds

# Whether PPO is trained, and whether it hands over its table of immediate rewards.
CONTROLS = {
    "PPO": (True, True),
    "PPO, without the table of immediate rewards": (True, False),
    "an untrained network": (False, True),
}
DEFAULTS = "the defaults"
AIDS = {
    DEFAULTS: {},
    "one-hot observation": {"observation": "one-hot"},
    "no reward shaping (`centre_rewards=false`)": {"centre_rewards": False},
    "both: the learner's own steps alone": {"observation": "one-hot", "centre_rewards": False},
}
LEARNERS = ("ppo", "dqn")


def jobs(smoke: bool) -> list[Job]:
    listed = []
    size = {"steps": 300, "iterations": 1, **SHORT} if smoke else {"steps": 25_000}
    for seed in seeds(3, smoke):
        for label, (is_trained, has_rewards) in CONTROLS.items():
            arguments = {"is_trained": is_trained, "has_rewards": has_rewards, "seed": seed, **size}
            listed.append(Job(learners.control, arguments, 13, label))
        for oracle in LEARNERS:
            for label, options in AIDS.items():
                options = options | {"steps": 1000 if smoke else 200_000}
                arguments = {"oracle": oracle, "oracle_options": options, "seed": seed}
                listed.append(Job(learners.capture, arguments, 5, label))
    for oracle in LEARNERS[1:] if smoke else LEARNERS:  # PPO's least is a rollout of seconds
        arguments = {"oracle": oracle, "steps": 120 if smoke else 10_240}
        listed.append(Job(learners.stock_speed, arguments, 12))
    return listed


def _speeds(runs: Runs) -> list[list]:
    rows = []
    for stock in runs.where(function="learners.stock_speed"):
        ours = runs.where(label=DEFAULTS, oracle=stock["oracle"]).median("steps_a_second")
        theirs = stock["steps_a_second"]
        rows.append([stock["oracle"], round(ours, -2), theirs, ours / theirs])
    return rows


def tables(runs: Runs) -> dict[str, str]:
    controls = runs.where(function="learners.control").by("label")
    regrets = [[label, spread(group.values("regret"))] for label, group in controls.items()]
    captures = [
        [label, *(spread(group.where(oracle=oracle).values("capture")) for oracle in LEARNERS)]
        for label, group in runs.where(function="learners.capture").by("label").items()
    ]
    return {
        "learner": table(["oracle", "regret"], regrets),
        "aids": table(["setting", *LEARNERS], captures),
        "speed": table(["oracle", "ours", "SB3's defaults", "ratio"], _speeds(runs)),
    }


def headlines(runs: Runs) -> list[list[str]]:
    ratios = ", ".join(f"{row[0].upper()} {number(row[-1])} times" for row in _speeds(runs))
    return [["The speed of training, over that of SB3's defaults on one environment", ratios]]
