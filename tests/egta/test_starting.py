"""`start=`, and `egta.train` with objects."""

import json
import shutil

import numpy as np
import pytest

import egta
import mfg_envs
import oracles
from examples import sis
from tests.support.helpers import QUICK, cli, timeless, tiny
from tests.support.outputs import assert_same_run
from tests.support.particle_games import RandomSearch, Steer, walk
from tests.support.planning import FEW, PLANNER, planned

pytestmark = pytest.mark.usefixtures("no_reports")


@pytest.mark.parametrize("solve", [egta.solve, egta.mirror_descent])
@pytest.mark.parametrize(
    ("before", "after"),
    [
        [mfg_envs.make_game("beach-bar-1d", size=12, horizon=6, noise=p) for p in (0.5, 0.55)],
        [sis.make(6, infection) for infection in (0.8, 0.88)],
    ],
)
def test_row_0_is_the_earlier_policy_in_the_new_game(before, after, solve):
    earlier = solve(before, iterations=10)
    warm = egta.solve(after, start=earlier, iterations=3)
    assert warm.history[0]["regret"] == pytest.approx(egta.evaluate(after, earlier.policy).regret)
    assert warm.regret == pytest.approx(egta.evaluate(after, warm.policy).regret, abs=1e-9)
    assert warm.regret < warm.history[0]["regret"]


def test_a_particle_run_begins_with_the_earlier_mixture():
    earlier = planned(walk())
    simulator = egta.make_simulator("sampled", players=200, planner=False)
    warm = egta.solve(
        walk(discount=0.9), oracle=RandomSearch(), simulator=simulator, start=earlier, iterations=0
    )
    states = np.linspace(-1, 1, 9)
    assert np.array_equal(*(run.act(0, states, deterministic=True) for run in (earlier, warm)))


def test_the_learner_begins_with_the_earlier_networks():
    game = tiny("beach-bar-1d")
    trained = oracles.make_oracle("ppo", steps=500)
    earlier = egta.solve(game, oracle=trained, iterations=1)
    frozen = oracles.make_oracle("ppo", steps=500, learning_rate=0)
    with pytest.warns(UserWarning, match="learned nothing"):
        egta.solve(game, oracle=frozen, start=earlier, iterations=1)
    name = "0/network/mlp_extractor.policy_net.0.weight"
    assert np.array_equal(frozen.state_dict()[name], trained.state_dict()[name])
    other = egta.solve(
        game, oracle=oracles.make_oracle("dqn", steps=500), start=earlier, iterations=1
    )
    assert other.history[0]["regret"] == pytest.approx(earlier.regret)


def test_a_start_of_other_shapes_is_refused(tmp_path):
    tabular = egta.solve(tiny("beach-bar-1d"), iterations=0)
    particle = planned(walk(), 0)
    for game, start in (
        (tiny("chasing"), tabular),
        (walk(), tabular),
        (tiny("chasing"), particle),
        (walk(2), particle),
        (walk(), tmp_path),
    ):
        with pytest.raises(egta.InputError, match="start cannot be used"):
            egta.solve(game, start=start)


@pytest.mark.parametrize("is_particle", [False, True])
def test_a_run_records_its_start_and_resumes_without_it(is_particle, tmp_path):
    flags = QUICK
    if is_particle:
        config = tmp_path / "job.json"
        settings = {"game": "linear-quadratic", "horizon": 2, "oracle": PLANNER, "simulator": FEW}
        config.write_text(json.dumps(settings))
        flags = ["--config", config]
    assert cli("train", *flags, "--iterations", 2, "--out", tmp_path / "first") == 0
    flags = [*flags, "--set", "game.crowd_aversion=1.1", "--start", tmp_path / "first"]
    assert cli("train", *flags, "--iterations", 2, "--out", tmp_path / "whole") == 0
    assert cli("train", *flags, "--iterations", 0, "--out", tmp_path / "parts") == 0
    shutil.rmtree(tmp_path / "first")
    assert cli("resume", tmp_path / "parts", "--iterations", 2) == 0
    assert_same_run(tmp_path / "parts", tmp_path / "whole")
    assert json.loads((tmp_path / "parts/config.json").read_text())["start"].endswith("first")


@pytest.mark.usefixtures("no_unpickling")
@pytest.mark.parametrize("is_particle", [False, True])
def test_the_same_call_resumes_a_run_of_objects(is_particle, tmp_path, capsys):
    def train(folder, iterations, parameter=1.0, **more):
        if is_particle:
            objects = {"game": Steer(parameter), "oracle": RandomSearch(), "simulator": FEW}
        else:
            objects = {"game": sis.make(4, 0.8 * parameter), "oracle": oracles.make_oracle("exact")}
        solver = egta.make_solver("regularized-rd", steps=20)
        return egta.train(
            tmp_path / folder, solver=solver, iterations=iterations, **objects, **more
        )

    whole = train("whole", 3)
    train("parts", 1)
    with pytest.raises(egta.InputError, match="game has changed"):
        train("parts", 3, parameter=1.1)
    with pytest.raises(egta.InputError, match="seed = 0, and this call has 1"):
        train("parts", 3, seed=1)
    assert timeless(train("parts", 3).history) == timeless(whole.history)
    assert cli("resume", tmp_path / "parts") == 2
    assert "call egta.train again" in capsys.readouterr().err
    with pytest.raises(egta.InputError, match=r"load_run\(folder, game"):
        egta.rollout(tmp_path / "parts")
    loaded = egta.load_run(tmp_path / "parts", game=Steer() if is_particle else sis.make(4, 0.8))
    assert egta.rollout(loaded, 10).rewards.shape[2] == 10
