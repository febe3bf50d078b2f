"""`start=`, and `egta.train` with objects."""

import json
import shutil

import numpy as np
import pytest

import egta
import mfg_envs
import oracles
from benchmarks import textbook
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
        later = egta.solve(game, oracle=frozen, start=earlier, iterations=1)
    name = "oracle/0/network/mlp_extractor.policy_net.0.weight"
    assert np.array_equal(*(run._run_data.load_memory()[name] for run in (earlier, later)))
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


class Coordination(mfg_envs.Game):
    """Everyone wants to do as the others do, and action 1 pays a little more."""

    def reward(self, t, crowd, population):
        return crowd[0] + np.array([0, 0.2])

    def transition(self, t, crowd, population):
        return np.ones((1, 2, 1))


def test_a_policy_table_leads_to_a_second_equilibrium(tmp_path, no_figure_files):
    game = Coordination(horizon=1, initial=[1.0], n_actions=2)
    assert egta.solve(game, tolerance=1e-6).policy[0, 0, 0, 1] > 0.999
    table = np.array([[[[0.95, 0.05]]]])
    for result in (
        egta.solve(game, tolerance=1e-6, start=table.tolist()),
        egta.train(tmp_path, game=game, oracle="exact", tolerance=1e-6, start=table),
    ):
        assert result.history[0]["regret"] == pytest.approx(egta.evaluate(game, table).regret)
        assert result.policy[0, 0, 0, 0] > 0.999


def test_a_bad_policy_table_is_refused():
    game = Coordination(horizon=1, initial=[1.0], n_actions=2)
    with pytest.raises(egta.InputError, match="start cannot be used: the policy"):
        egta.solve(game, start=np.ones((1, 1, 1, 2)))
    with pytest.raises(egta.InputError, match="for a tabular game"):
        egta.solve(mfg_envs.make_game("linear-quadratic"), start=np.ones((1, 1, 1, 2)))


def test_a_steady_state_with_its_values_is_an_equilibrium_of_the_game_with_a_horizon():
    steady = egta.solve(textbook.Huggett(points=12), iterations=80, tolerance=1e-9)
    values = steady.q_values[:, 0].max(axis=-1)
    path = textbook.Huggett(
        points=12,
        incomes=np.ones(6),
        households=steady.mean_field.states[0, 0],
        final_reward=lambda states, population: values[population],
    )
    result = egta.solve(path, start=steady, iterations=0)
    assert result.regret < 1e-6
    assert egta.solve(path, start=steady.policy, iterations=0).regret < 1e-6
    np.testing.assert_allclose(result.q_values, steady.q_values.repeat(6, axis=1), atol=1e-6)


def test_q_values_give_the_best_responses_value_in_a_game_with_scenarios():
    game = mfg_envs.make_game("beach-bar-closing", size=6, horizon=4)
    result = egta.solve(game, iterations=3)
    assert result.q_values.shape == result.policy.shape
    best = result.mean_field.states[0, 0] @ result.q_values[0, 0].max(axis=-1)
    assert best == pytest.approx(result.history[-1]["values"][0] + result.regret)
