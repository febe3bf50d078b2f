"""Whether a setting that is a function, a class or an array has changed since a run began."""

import functools
import json
import math
import shutil
import warnings

import numpy as np
import pytest
import torch
from stable_baselines3.common.utils import LinearSchedule

import egta
import mfg_envs
import oracles
from examples.my_solver import MySolver
from tests.support.helpers import ROOT, cli, rows, timeless

pytestmark = pytest.mark.usefixtures("no_reports")


def defined(source, **variables):
    """The `f` that a user's script defines."""
    namespace = {"__name__": "__main__", "math": math, **variables}
    exec(source, namespace)
    return namespace["f"]


def falling(remaining, end):
    return end + (0.01 - end) * remaining


def closure(end):
    return lambda remaining: falling(remaining, end)


class Falling:
    def __init__(self, end):
        self.end = end

    def __call__(self, remaining):
        return falling(remaining, self.end)


# Each makes a setting from a number. All the schedules start at the same rate.
SCHEDULES = {
    "closure": closure,
    "partial": lambda x: functools.partial(falling, end=x),
    "callable object": Falling,
    "method": lambda x: Falling(x).__call__,
    "LinearSchedule": lambda x: LinearSchedule(0.01, x, 1.0),
    "default": lambda x: lambda remaining, end=x: falling(remaining, end),
    "constant": lambda x: defined(f"f = lambda left: 0.01 if left > 0.5 else {x}"),
    "global": lambda x: defined("f = lambda left: 0.01 if left > 0.5 else END", END=x),
}


def train(folder, iterations, **options):
    oracle = oracles.make_oracle("ppo", steps=40, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        return egta.train(folder, size=4, horizon=2, oracle=oracle, iterations=iterations)


@pytest.mark.parametrize("kind", [*SCHEDULES, "network"])
def test_a_changed_hyperparameter_is_refused_and_an_equal_one_resumes(kind, tmp_path):
    def options(x):
        if kind == "network":
            return {"policy_kwargs": {"net_arch": [round(4000 * x)]}}
        return {"learning_rate": SCHEDULES[kind](x)}

    train(tmp_path, 1, **options(0.001))
    with pytest.raises(
        egta.InputError, match=f"with oracle.hyperparameters.{next(iter(options(0)))}"
    ):
        train(tmp_path, 2, **options(0.002))
    assert len(train(tmp_path, 2, **options(0.001)).history) == 3


def test_a_schedule_counts_by_its_values_and_what_training_alters_is_no_setting(tmp_path):
    built = []

    def activation():
        built.append(1)
        return torch.nn.ReLU()

    network = {"activation_fn": activation}
    train(tmp_path, 1, learning_rate=closure(0.001), policy_kwargs=network)
    result = train(tmp_path, 2, learning_rate=Falling(0.001), policy_kwargs=network)
    assert len(result.history) == 3


class Counting(MySolver):
    def __init__(self, rate, log):
        super().__init__()
        self.rate, self.log, self.calls = rate, log, 0

    def solve(self, problem):
        self.calls += 1
        self.log.append(self.calls)
        return super().solve(problem)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_users_solver_is_warned_of_for_its_arguments_and_not_for_its_state(tmp_path):
    job = {"size": 4, "horizon": 2, "oracle": "exact"}
    solver = Counting(0.001, [])
    egta.train(tmp_path, solver=solver, iterations=1, **job)
    egta.train(tmp_path, solver=solver, iterations=2, **job)
    egta.train(tmp_path, solver=Counting(0.001, []), iterations=3, **job)
    with pytest.warns(UserWarning, match="began with solver.rate = 0.001"):
        egta.train(tmp_path, solver=Counting(0.002, []), iterations=4, **job)


class Priced(mfg_envs.Game):
    def __init__(self, price):
        super().__init__(horizon=2, initial=[1.0], n_actions=2)
        self.price = price

    def reward(self, t, crowd, population):
        return np.array([[0.0, 100 * self.price(t / 2)]]) - crowd[0]

    def transition(self, t, crowd, population):
        return np.ones((1, 2, 1))


def test_a_game_with_another_closure_is_refused(tmp_path):
    egta.train(tmp_path, game=Priced(closure(0.001)), oracle="exact", iterations=1)
    with pytest.raises(egta.InputError, match="changed"):
        egta.train(tmp_path, game=Priced(closure(0.002)), oracle="exact", iterations=2)
    egta.train(tmp_path, game=Priced(closure(0.001)), oracle="exact", iterations=2)


def train_with_objects(folder, iterations, end=0.001):
    """The call that made the stored runs `run-v3-objects` and `run-v4-objects`."""
    oracle = oracles.make_oracle(
        "dqn",
        learning_rate=closure(end),
        policy_kwargs={"net_arch": [4], "activation_fn": functools.partial(torch.nn.ELU, 0.5)},
    )
    return egta.train(folder, size=4, horizon=2, oracle=oracle, iterations=iterations)


@pytest.mark.usefixtures("no_unpickling")
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("version", [3, 4])
def test_stored_runs_with_objects_resume_and_then_notice_a_change(version, tmp_path):
    folder = shutil.copytree(ROOT / f"tests/data/run-v{version}-objects", tmp_path / "run")
    recorded = rows(folder)
    assert egta.load_run(folder).history == recorded
    assert timeless(train_with_objects(folder, 2).history[:2]) == timeless(recorded)
    with pytest.raises(egta.InputError, match=r"hyperparameters\.learning_rate"):
        train_with_objects(folder, 3, end=0.002)


@pytest.mark.usefixtures("no_unpickling")
def test_a_stored_run_of_format_3_with_an_adaptive_budget_brings_no_warning(tmp_path, capsys):
    folder = shutil.copytree(ROOT / "tests/data/run-v3-dqn", tmp_path / "run")
    again = ["--config", folder / "config.json", "--iterations", 0, "--out", tmp_path / "again"]
    assert cli("train", *again) == cli("resume", folder, "--iterations", 2) == 0
    assert cli("resume", folder) == 0
    assert not capsys.readouterr().err
    (change,) = json.loads((folder / "config.json").read_text())["hyperparameter_changes"]
    assert change["values"]["buffer_size"] == rows(folder)[2]["budgets"][0]
