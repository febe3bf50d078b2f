"""One best response of a deep oracle in a bare Gymnasium env, beside RL Zoo, and its ablations."""

from benchmarks.harness.job import Job
from benchmarks.harness.results import Runs
from benchmarks.harness.tables import number, spread, table
from benchmarks.measures import ablation, env_tasks
from benchmarks.measures.env_tasks import DOOR_KEY, HORIZONS, ZOO
from benchmarks.suite.sizes import seeds

STEPS = 100_000
CAR = {"env": "MountainCar-v0", "oracle": "dqn"}
COUPLED_CAR = CAR | {"is_coupled": True}
# Each mechanism's patch, and the best response in which it is turned off.
PARTS = {
    "new times for replayed steps, in Taxi": ("relabelling", {"env": "Taxi-v4", "oracle": "dqn"}),
    "the same, in MountainCar": ("relabelling", CAR),
    "clipped target values, in MountainCar": ("clipping", CAR),
    "repeated random actions, in MountainCar": ("repeats", CAR),
    "the same, with a `before_step`": ("repeats", COUPLED_CAR),
    "PPO's stored steps, in Taxi": ("stored steps", {"env": "Taxi-v4", "oracle": "ppo"}),
}


def _peers(env: str) -> tuple[str, ...]:
    return ("minigrid",) if env == DOOR_KEY else ()


def jobs(smoke: bool) -> list[Job]:
    if smoke:
        return [
            Job(env_tasks.respond, CAR | {"seed": 0, "steps": 1000}, 0),
            Job(env_tasks.stock, {"env": CAR["env"], "seed": 0, "steps": 100}, 0, "zoo"),
        ]
    listed = []
    for seed in seeds(3, smoke):
        size = {"seed": seed, "steps": STEPS}
        for env in HORIZONS:
            for oracle, seconds in (("sac" if env == "Pendulum-v1" else "dqn", 22), ("ppo", 9)):
                arguments = {"env": env, "oracle": oracle, **size}
                listed.append(Job(env_tasks.respond, arguments, seconds, "", _peers(env)))
        listed.append(Job(env_tasks.respond, COUPLED_CAR | size, 17))
        for label, (patch, response) in PARTS.items():
            listed.append(
                Job(ablation.env_response, {"patch": patch, **response, **size}, 15, label)
            )
    for env, tuned in ZOO.items():
        arguments = {"env": env, "seed": 0, "steps": tuned.steps}
        listed.append(Job(env_tasks.stock, arguments, 130, "zoo", _peers(env)))
    return listed


def _returns(runs: Runs) -> str:
    """The median return, its range, and the median CPU seconds."""
    if not runs:
        return ""
    return f"{spread(runs.values('return'))}, in {number(runs.median('seconds'))} s"


def tables(runs: Runs) -> dict[str, str]:
    responses = runs.where(function="env_tasks.respond")
    single = []
    for env, group in responses.where(is_coupled=None).by("env").items():
        off_policy = Runs(run for run in group if run["oracle"] != "ppo")
        columns = off_policy, group.where(oracle="ppo"), runs.where(label="zoo", env=env)
        single.append([env, HORIZONS[env], *map(_returns, columns)])
    parts = []
    for label, off in runs.where(function="ablation.env_response").by("label").items():
        on = responses.where(**{"is_coupled": None} | PARTS[label][1])
        parts.append([label, spread(on.values("return")), spread(off.values("return"))])
    return {
        "returns": table(["env", "horizon", "`dqn` or `sac`", "`ppo`", "RL Zoo"], single),
        "parts": table(["turned off", "the return with it", "without it"], parts),
    }
