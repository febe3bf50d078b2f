"""The planner in an `EnvGame`, as the oracle and as the judge, and the steps that a run keeps."""

import numpy as np
import pytest

import egta
import oracles
from benchmarks.measures.env_truth import TableGame
from examples import t_maze
from mfg_envs import EnvGame, InputError
from mfg_envs.env_games import steps as stored
from tests.support.env_games import BestConstant, Chain, Fading, Idle, Roads, Slider, roads
from tests.support.helpers import events, rows, timeless

pytestmark = pytest.mark.usefixtures("no_figure_files", "no_reports")


def sampled(players, **more):
    return egta.make_simulator("sampled", players=players, **more)


def stored_steps(folder):
    files = [np.load(path) for path in sorted(folder.glob("checkpoint/steps-*.npz"))]
    return [{key: file[key] for key in file.files if key != "run_id"} for file in files]


def test_the_planner_solves_the_cliff_and_every_row_is_near_the_truth():
    truth = TableGame("cliff")
    results = list(
        egta.iterate(truth.game(), oracle="planner", simulator=sampled(64), iterations=6)
    )
    regrets = list(map(truth.true_regret, results))
    assert regrets[-1] < regrets[0] / 200
    for row, regret in zip(results[-1].history, regrets, strict=True):
        width = row["regret_high"] - row["regret_low"]
        assert row["judged"]
        assert row["regret"] == pytest.approx(regret, abs=2 * width + 0.5)
    assert row["is_complete"]
    assert "judge_steps" not in row


def test_it_judges_an_oracle_that_learns_nothing(tmp_path):
    result = egta.train(
        tmp_path, game=roads(2.0), oracle=Idle(), simulator=sampled(200), iterations=2
    )
    assert [row["regret"] for row in result.history] == pytest.approx([0.3] * 3, abs=0.2)
    assert result.history[-1]["env_steps"] == 0
    assert [event.value for event in events(tmp_path).Scalars("egta/coverage")] == [1] * 3


@pytest.mark.filterwarnings("ignore:The judge", "ignore:No learner")
@pytest.mark.parametrize(
    ("game", "best"),
    [
        (lambda: EnvGame(Fading, horizon=4), 2 + 0.6),  # a hidden clock
        (lambda: t_maze.make(length=3, cost=0), 1),  # a hidden state
    ],
)
def test_a_wrong_model_still_gives_a_lower_bound_and_a_second_judge(game, best):
    result = egta.solve(game(), oracle="planner", simulator=sampled(100), iterations=2)
    for row in result.history:
        assert not row["is_complete"]
        assert row["regret"] <= best - row["values"][0] + 1e-9
    assert "judge_steps" in row


@pytest.mark.parametrize("oracle", ["planner", BestConstant()])
def test_the_judge_changes_neither_the_solution_nor_the_oracles_steps(oracle):
    runs = [
        egta.solve(roads(2.0), oracle=oracle, simulator=sampled(32, planner=is_on), iterations=3)
        for is_on in (True, False)
    ]
    for key in ("weights", "env_steps"):
        assert [row[key] for row in runs[0].history] == [row[key] for row in runs[1].history]


def test_a_run_keeps_all_steps_but_the_judges_and_each_only_once(tmp_path):
    Roads.steps = 0
    arguments = {"oracle": BestConstant(), "simulator": sampled(20), "iterations": 2}
    history = egta.train(tmp_path, game=roads(2.0), **arguments).history
    assert history[-1]["simulator_steps"] == Roads.steps
    files = stored_steps(tmp_path)
    sizes = [sum(map(len, batches.values())) for batches in files]
    assert np.cumsum(sizes).tolist() == [row["stored_steps"] for row in history]
    # The oracle's two episodes, and the 20 of the strategy that takes road 1.
    played = [len(batch) for key, batch in files[1].items() if "exploration" not in key]
    assert sorted(played) == [3, 40]
    steps = np.concatenate([batch for batches in files for batch in batches.values()])
    is_short = (steps["time"] == 0) & (steps["action"] == 0)
    assert np.array_equal(steps["observation"][:, 0], steps["time"])
    assert np.array_equal(steps["terminated"], is_short | (steps["time"] == 1))
    assert steps["reward"] == pytest.approx(is_short + 0.6 * steps["time"])


def test_the_store_stays_under_its_cap(monkeypatch, tmp_path):
    monkeypatch.setattr(stored, "MOST_BYTES", 20_000)
    result = egta.train(tmp_path, game=roads(2.0), oracle="planner", simulator=sampled(200))
    batches = [batch for each in stored_steps(tmp_path) for batch in each.values()]
    assert 10_000 < sum(batch.nbytes for batch in batches) <= 20_000
    assert result.regret < 0.1


@pytest.mark.usefixtures("no_unpickling")
def test_a_run_with_clusters_resumes_exactly(tmp_path):
    def reward(t, features, actions, rewards, crowd, population):
        return rewards - crowd.density(features, 0.2)

    game = EnvGame(Slider, horizon=5, reward=reward)
    arguments = {"game": game, "oracle": "planner", "simulator": sampled(40, planner=False)}
    whole = egta.train(tmp_path / "whole", iterations=3, **arguments)
    egta.train(tmp_path / "parts", iterations=1, **arguments)
    egta.train(tmp_path / "parts", iterations=3, **arguments)
    assert timeless(rows(tmp_path / "parts")) == timeless(whole.history)
    assert egta.load_run(tmp_path / "parts", game=game).act(0, [[0.9]] * 9).mean() < 0

    (tmp_path / "parts/checkpoint/steps-000001.npz").unlink()
    with pytest.raises(InputError, match=r"steps-000001\.npz is missing"):
        egta.train(tmp_path / "parts", iterations=4, **arguments)


@pytest.mark.filterwarnings("ignore:The judge")
def test_no_tolerance_is_met_while_new_states_come_fast():
    def reward(t, features, actions, rewards, crowd, population):
        return 1.0 * (actions == 0)

    game = EnvGame(lambda: Chain(60), horizon=60, features=lambda env, link: [link], reward=reward)
    arguments = {"oracle": "planner", "simulator": sampled(16, planner=False), "tolerance": 1}
    with pytest.warns(UserWarning, match="still finds new states"):
        history = egta.solve(game, iterations=2, **arguments).history
    assert [row["is_discovering"] for row in history] == [True] * 3
    assert history[1]["regret_high"] < 1
    assert history[2]["model_states"] > history[0]["model_states"]


def test_no_step_is_logged_if_nothing_learns_from_it(monkeypatch):
    monkeypatch.setattr(stored.StepLog, "add", lambda *_: pytest.fail("a step was logged"))
    egta.solve(roads(), oracle=BestConstant(), simulator=sampled(16, planner=False), iterations=1)


def test_outside_a_run_the_planner_explores_for_itself(monkeypatch):
    monkeypatch.setattr("oracles.planner.oracle.USUAL_STEPS", 100)
    reply = oracles.make_oracle("planner").best_response(roads(2.0), None)
    assert 90 < reply.env_steps <= 100
    assert reply.policy.predict({"observation": 0, "time": np.array([-1, 1, 0, 0])})[0] == 1
