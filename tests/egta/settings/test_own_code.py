"""Users' own games and solvers, as they really write and name them."""

import json
import shutil

import numpy as np
import pytest

import egta
import mfg_envs
from examples import sis
from tests.support.helpers import ROOT, cli, tiny
from tests.support.outputs import texts
from tests.support.particle_games import Idle, Steer, walk

FEW = egta.make_simulator("sampled", players=50)


def with_tuple(rates=(0.81, 0.3), name_of=str, map="a town", limit=np.inf, horizon=3):
    assert (type(rates), map, limit) == (tuple, "a town", np.inf)
    return sis.make(horizon, *rates)


@pytest.mark.usefixtures("no_reports")
def test_the_defaults_of_a_users_game_and_solver_are_recorded(tmp_path):
    job = {"oracle": "exact", "solver": "examples.my_solver:MySolver", "iterations": 1}
    runs = [
        egta.train(tmp_path / name, game={"name": "examples.sis:make", **options}, **job)
        for name, options in (("a", {}), ("b", {"recovery": 0.2}))
    ]
    config = json.loads((tmp_path / "a/config.json").read_text())
    assert (config["game"]["recovery"], config["solver"]["steps"]) == (0.3, 100)
    assert "recovery=0.3" in texts(egta.plot(runs))


@pytest.mark.usefixtures("no_reports")
def test_a_recorded_default_reaches_the_users_code_unchanged(tmp_path):
    egta.train(tmp_path, game=f"{__name__}:with_tuple", oracle="exact", iterations=1)
    assert json.loads((tmp_path / "config.json").read_text())["game"]["rates"] == [0.81, 0.3]
    assert cli("resume", tmp_path, "--iterations", 2) == 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--game savings.py", "write savings:Epidemic or savings:make"),
        ("--game savings", "write savings:Epidemic or savings:make"),
        ("--game savings.py:make", "write savings:make"),
        ("--game models/savings.py", "write models.savings:Epidemic"),
        ("--game savings.Epidemic", "write savings:Epidemic"),
        ("--game my-model.py", "rename it"),
        ("--game missing.py", "there is no file 'missing.py'"),
        ("--solver savings.py", "write savings:Epidemic"),
        ("--set game.bar=[1,2]", "a 1-D game has one bar, given as a state, not [1, 2]"),
        ("--game beach-bar-2d --set game.bar=[1,2,3]", "one state or one (x, y) pair"),
    ],
)
def test_a_near_miss_is_told_what_to_write(flags, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "models").mkdir()
    for name in ("savings.py", "models/savings.py", "my-model.py"):
        shutil.copy(ROOT / "examples/sis.py", name)
    assert cli("train", "--oracle", "exact", *flags.split()) == 2
    assert message in capsys.readouterr().err


def test_a_probability_that_rounds_below_zero_counts_as_zero():
    rest = 1 - 0.9 - 0.1
    assert rest < 0

    class Remainder(egta.Solver):
        def solve(self, problem):
            return np.array([rest, 1])

    class Chain(mfg_envs.Game):
        def reward(self, t, crowd, population):
            return np.array([[0], [0], [1e17]])

        def transition(self, t, crowd, population):
            return np.tile([0.9, 0.1, rest], (3, 1, 1))

    result = egta.solve(tiny("beach-bar-1d"), solver=Remainder(), iterations=1)
    assert result.history[1]["weights"] == [[0, 1]]
    chain = Chain(horizon=2, initial=[0.9, 0.1, rest], n_actions=1)
    assert egta.evaluate(chain, chain.uniform_policy()).values.tolist() == [0]


@pytest.mark.parametrize(
    ("part", "change"),
    [
        ("start", lambda n, rng, i: rng.normal(0, 1.01, (n, 1))),
        ("reward", lambda t, x, a, crowd, i: -(x[:, 0] ** 2) + (x[:, 0] > 3)),
        ("move", lambda t, x, a, crowd, rng, i: x + a + rng.normal(0, 0.051, x.shape)),
    ],
)
def test_a_particle_result_is_not_played_in_a_changed_game(part, change):
    result = egta.solve(game := walk(), oracle=Idle(), simulator=FEW, iterations=1)
    assert egta.rollout(result, 10).states.shape == (1, 4, 10, 1)
    setattr(game, part, change)
    with pytest.raises(egta.InputError, match="changed since it was solved"):
        egta.rollout(result, 10)


@pytest.mark.usefixtures("no_reports")
def test_a_run_folder_is_not_played_or_resumed_in_a_changed_game(tmp_path, monkeypatch, capsys):
    job = {
        "oracle": "tests.support.particle_games:Idle",
        "simulator": {"players": 50},
        "iterations": 1,
    }
    egta.train(tmp_path, game="tests.support.particle_games:Steer", **job)
    assert egta.rollout(egta.load_run(tmp_path, trust=True), 10).states.shape == (2, 3, 10, 1)
    move = Steer.move
    monkeypatch.setattr(Steer, "move", lambda *given: move(*given) + 1e-3)
    with pytest.raises(egta.InputError, match="has changed"):
        egta.rollout(egta.load_run(tmp_path, trust=True), 10)
    assert cli("resume", tmp_path, "--iterations", 2) == 2
    assert "has changed" in capsys.readouterr().err
