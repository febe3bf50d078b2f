"""Which row a result is, and what it may be trusted to do."""

import json
import pickle

import gymnasium
import numpy as np
import pytest

import egta
import mfg_envs
import oracles
from mfg_envs.validation import InputError
from tests.support import env_games
from tests.support.helpers import cli, rows, timeless
from tests.support.outputs import assert_same_run
from tests.support.particle_games import Idle, Steer
from tests.support.policies import Returning

pytestmark = [pytest.mark.usefixtures("no_figure_files"), pytest.mark.filterwarnings("ignore")]
FEW = {"simulator": egta.make_simulator("sampled", players=64)}
UNJUDGED = {"simulator": egta.make_simulator("sampled", players=64, planner=False)}


class Worsening(egta.Solver):
    """Solves by replicator dynamics at first, and from four strategies on plays the uniform one."""

    def solve(self, problem):
        size = len(problem.previous)
        return np.eye(size)[0] if size > 3 else egta.make_solver("rd").solve(problem)


class Bar(mfg_envs.Game):
    unit = 1.0

    def __init__(self):
        super().__init__(horizon=3, initial=np.eye(4)[[0]], n_actions=4, outcomes=self.far)

    def reward(self, t, crowd, population):
        return np.repeat(np.arange(4.0) / 4 - 3 * crowd[0].sum(axis=1), 4).reshape(4, 4)

    def transition(self, t, crowd, population):
        return np.tile(np.eye(4), (4, 1, 1))

    def far(self, t, crowd):
        return {"far": self.unit * crowd[0, 3].sum()}


class Newest(oracles.Responder):
    """Never the same strategy twice, so that the set grows in each iteration."""

    def respond(self, request):
        best = oracles.make_oracle("exact").respond(request).policy
        noise = np.random.default_rng(request.seed).dirichlet(np.ones(4), (3, 4))
        return oracles.Reply(0.99 * np.eye(4)[best] + 0.01 * noise)


def worsening():
    return {"game": Bar(), "oracle": Newest(), "solver": Worsening(), "loop": "paper"}


def test_a_run_gives_its_best_row_and_resumes_from_its_last(tmp_path):
    each = list(egta.iterate(**worsening(), iterations=5))
    best = min(each, key=lambda result: result.regret)
    assert 0 < best.iteration < 3
    assert [result.iteration for result in each] == list(range(6))
    whole = egta.train(tmp_path / "whole", **worsening(), iterations=5)
    for count in (1, 4, 5):
        resumed = egta.train(tmp_path / "resumed", **worsening(), iterations=count)
    assert_same_run(tmp_path / "resumed", tmp_path / "whole")
    solved = egta.solve(**worsening(), iterations=5)
    opened = egta.load_run(tmp_path / "whole", game=Bar())
    for result in (solved, pickle.loads(pickle.dumps(solved)), whole, resumed, opened):
        assert (result.iteration, result.regret) == (best.iteration, best.regret)
        assert [row["regret"] for row in result.history] == [other.regret for other in each]
        assert egta.evaluate(Bar(), result.policy).regret == pytest.approx(best.regret)
        assert result.welfare == best.welfare
        np.testing.assert_allclose(result.q_values, best.q_values)
        restarted = egta.solve(Bar(), start=result, iterations=0)
        assert restarted.regret == pytest.approx(best.regret)


def test_edited_outcomes_reach_the_best_row(tmp_path):
    before = egta.train(tmp_path, **worsening(), iterations=4)
    settings = worsening()
    settings["game"].unit = 100
    after = egta.train(tmp_path, **settings, iterations=4)
    assert after.iteration < 4
    np.testing.assert_allclose(after.outcomes["far"], 100 * before.outcomes["far"])


def test_a_run_that_a_callback_stops_is_judged_and_resumes(tmp_path):
    settings = {"game": Steer(), "oracle": Idle(), **FEW}
    seen = []

    def stop_at_one(result):
        seen.append(result)
        return result.iteration < 1

    stopped = egta.train(tmp_path, **settings, iterations=3, callback=stop_at_one)
    last = egta.solve(**settings, iterations=1)
    assert stopped.history[-1]["judged"]
    assert "judged" not in seen[-1].history[-1]
    assert stopped.regret == last.regret == egta.load_run(tmp_path).regret != seen[-1].regret
    assert egta.solve(**settings, iterations=3, callback=stop_at_one).regret == last.regret
    resumed = egta.train(tmp_path, **settings, iterations=2)
    assert timeless(resumed.history[:2]) == timeless(stopped.history)


def test_a_row_whose_judge_failed_meets_no_tolerance(monkeypatch):
    def fail(*arguments, **options):
        raise InputError("a fault of the game")

    monkeypatch.setattr("egta.kinds.particle.Search", fail)
    result = egta.solve(Steer(), oracle=Idle(), **FEW, iterations=1, tolerance=1e9)
    assert (result.iteration, result.status) == (1, "improving")


def test_an_opened_run_calls_a_game_that_it_names_only_with_trust(tmp_path):
    egta.train(tmp_path / "run", size=4, horizon=2, oracle="exact", iterations=1)
    assert egta.load_run(tmp_path / "run").q_values.shape == (1, 2, 4, 3)
    path = tmp_path / "run/config.json"
    game = {"name": "os:mkdir", "path": str(tmp_path / "marker")}
    path.write_text(json.dumps(json.loads(path.read_text()) | {"game": game}))
    with pytest.raises(InputError, match="trust=True"):
        egta.load_run(tmp_path / "run").q_values  # noqa: B018
    with pytest.raises(InputError, match="trust=True"):
        egta.rollout(tmp_path / "run", players=10)
    assert not (tmp_path / "marker").exists()
    with pytest.raises(InputError):
        egta.load_run(tmp_path / "run", trust=True).q_values  # noqa: B018
    assert (tmp_path / "marker").exists()


def test_a_stored_policy_of_a_users_class_acts_only_with_trust(tmp_path):
    settings = {"game": Steer(), "method": "fp", "oracle": Returning(), **UNJUDGED}
    trained = egta.train(tmp_path, **settings, iterations=1)
    states = trained.mean_field.states[0, 0]
    with pytest.raises(InputError, match=r"tests.support.policies:Stored.*trust=True"):
        egta.load_run(tmp_path).act(0, states)
    with pytest.raises(InputError, match="trust=True"):
        egta.solve(Steer(), oracle=Returning(), **UNJUDGED, start=tmp_path, iterations=0)
    expected = trained.act(0, states, seed=1)
    for trusted in (egta.load_run(tmp_path, trust=True), egta.load_run(tmp_path, game=Steer())):
        np.testing.assert_array_equal(trusted.act(0, states, seed=1), expected)


def test_act_draws_anew_at_each_call():
    result = egta.solve(Bar(), iterations=0)
    assert {result.act(0, [0])[0] for _ in range(200)} == {0, 1, 2, 3}
    assert len({result.act(0, [0], seed=3)[0] for _ in range(20)}) == 1


class Cycling(oracles.Responder):
    def __init__(self):
        self.calls = 0

    def respond(self, request):
        self.calls += 1
        return oracles.Reply(env_games.Constant([1 + self.calls / 10]))


def test_players_keep_their_strategies_from_step_to_step():
    game = Steer()
    result = egta.fictitious_play(game, oracle=Cycling(), **UNJUDGED, iterations=2)
    envs = gymnasium.make_vec("mfg_envs/Game-v0", 100, game=game, mean_field=result.mean_field)
    states = result.mean_field.states[0, 0, :1].repeat(100, axis=0)
    agent = result.agent()
    first = envs.reset(seed=0)[0]
    taken = agent.predict(first)[0]
    second = envs.step(taken)[0]
    for now, later in (
        (taken, agent.predict(second)[0]),
        (result.act(0, states), result.act(1, states)),
    ):
        is_constant = np.isclose(now[:, 0], 1.1) | np.isclose(now[:, 0], 1.3)
        assert is_constant.sum() > 30
        np.testing.assert_array_equal(later[is_constant], now[is_constant])
    with pytest.raises(InputError, match="needs the state"):
        result.agent().predict(second)
    assert len(result.agent().predict(second, episode_start=True)[0]) == 100


def test_one_command_starts_a_run_or_carries_it_on(tmp_path, capsys):
    job = ("train", "--size", 6, "--horizon", 3, "--oracle", "exact", "--resume", "--iterations")
    assert cli(*job, 4, "--out", tmp_path / "whole") == 0
    for count in (2, 4, 4):
        assert cli(*job, count, "--out", tmp_path / "requeued") == 0
    assert_same_run(tmp_path / "requeued", tmp_path / "whole")
    assert cli(*job, 5, "--seed", 1, "--out", tmp_path / "whole") == 2
    assert cli(*job, 5) == 2
    errors = capsys.readouterr().err
    assert "holds a run with seed = 0" in errors
    assert "needs --out" in errors
    assert len(rows(tmp_path / "whole")) == 5
