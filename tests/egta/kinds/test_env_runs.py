import csv
import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy

import egta
import oracles
from benchmarks.measures.env_truth import TableGame
from examples import lava_gap, t_maze
from mfg_envs import EnvGame, InputError
from tests.support.env_games import SPACES, Constant, Idle, Roads, Signal, roads, unjudged
from tests.support.helpers import cli, events, on_most_seeds, rows, timeless

pytestmark = pytest.mark.usefixtures("no_figure_files")


def tiny(name="ppo", **options):
    """A run that only shows that the parts fit together."""
    oracle = oracles.make_oracle(name, steps=60, n_envs=5, **options)
    return unjudged(8) | {"oracle": oracle, "iterations": 1}


def share_on_road_0(result):
    return (egta.rollout(result, 2000).actions[0, 0] == 0).mean()


@pytest.mark.parametrize("is_coupled", [False, True])
def test_two_roads_reach_their_closed_form(is_coupled):
    result = egta.solve(roads(2.0, is_coupled), iterations=4, **unjudged(400))
    assert result.history[0]["regret"] == pytest.approx(0.3, abs=0.05)
    assert result.regret < 0.01
    assert result.history[-1]["values"] == pytest.approx([0.6], abs=0.01)
    assert share_on_road_0(result) == pytest.approx(0.2, abs=0.02)
    assert result.outcomes["share still playing"] == pytest.approx([1, 0.8], abs=0.02)


def test_a_discount_counts():
    result = egta.solve(roads(discount=0.5), iterations=4, **unjudged(400))
    assert share_on_road_0(result) == pytest.approx(0.7, abs=0.03)


@pytest.mark.parametrize("is_coupled", [False, True])
def test_simulator_steps_count_every_step(is_coupled, tmp_path):
    Roads.steps = 0
    arguments = unjudged(20) | {"oracle": tiny()["oracle"], "iterations": 2}
    history = egta.solve(roads(1.0, is_coupled), **arguments).history
    assert history[-1]["simulator_steps"] == Roads.steps > history[-1]["env_steps"]


def test_a_strategy_is_played_once():
    history = egta.solve(roads(), iterations=5, **unjudged(100)).history
    assert history[-1]["utility_queries"] > history[-2]["utility_queries"]
    assert history[-1]["simulator_steps"] - history[-2]["simulator_steps"] < 2 * (100 + 35 + 50)


def test_an_exact_best_response_shows_the_true_regret_of_the_lake():
    tables = TableGame("lake 4x4")
    shares = [tables.initial]
    for _ in range(29):
        shares.append(shares[-1] @ tables.going_on.mean(axis=1))
    values, best = np.zeros(16), []
    for share in shares[::-1]:
        q = tables.rewards - 0.1 * share[:, None] + tables.going_on @ values
        values, best = q.max(axis=1), [q.argmax(axis=1), *best]

    class Exact(oracles.Responder):
        def respond(self, request):
            return oracles.Reply(self)

        def predict(self, observation, state=None, episode_start=None, deterministic=False):
            times = np.rint((observation["time"][:, 0] + 1) * 15).astype(int)
            return np.array(best)[times, observation["observation"]], None

    result = egta.solve(tables.game(), iterations=0, **unjudged(1500) | {"oracle": Exact()})
    truth = tables.true_regret(result)
    assert truth == pytest.approx(0.28, abs=0.005)
    (row,) = result.history
    assert truth - 0.1 < row["regret_low"] < truth < row["regret_high"] < truth + 0.1


def test_a_learner_that_never_gained_meets_no_tolerance_and_says_so(tmp_path):
    arguments = unjudged() | {"oracle": Idle(), "iterations": 2, "tolerance": 0.5}
    with pytest.warns(UserWarning, match="No learner has ever gained"):
        result = egta.train(tmp_path, game=roads(2.0), **arguments)
    assert [row["ever_gained"] for row in result.history] == [[False]] * 3
    assert "No learner has ever gained" in (tmp_path / "report.html").read_text()


def test_without_a_model_a_learner_finds_what_the_oracle_missed():
    def works(seed):
        simulator = egta.make_simulator("sampled", players=600)
        game = roads(2.0, is_coupled=True)
        result = egta.solve(game, oracle=Idle(), simulator=simulator, iterations=1, seed=seed)
        first, last = result.history
        assert (first["judged"], last["judged"], last["env_steps"]) == (False, True, 0)
        return last["regret"] == pytest.approx(0.3, abs=0.07) and last["ever_gained"] == [True]

    with warnings.catch_warnings(action="ignore"):
        assert on_most_seeds(works)


def test_evaluate_scores_any_policy():
    simulator = egta.make_simulator("sampled", players=300)

    def works(seed):
        score = egta.evaluate(roads(), Constant(0), simulator=simulator, seed=seed)
        assert score.values == pytest.approx([0])
        return score.regret == pytest.approx(0.6, abs=0.01)

    assert on_most_seeds(works)


def test_a_start_keeps_its_solution_and_its_learners_credit():
    solved = egta.solve(roads(2.0), iterations=4, **unjudged())
    with warnings.catch_warnings(action="error"):
        again = egta.solve(roads(2.0), start=solved, tolerance=0.25, **unjudged())
    assert len(again.history) == 1
    with pytest.raises(InputError, match="start cannot be used"):
        egta.solve(t_maze.make(), start=solved, **unjudged())


@pytest.mark.filterwarnings("ignore:No learner")
@pytest.mark.usefixtures("no_reports", "no_unpickling")
@pytest.mark.parametrize(
    ("space", "oracle"),
    [*((space, "ppo") for space in SPACES), ("small image", "dqn"), ("tuple", "recurrent-ppo")],
)
def test_the_default_policy_suits_any_space_and_is_stored(space, oracle, tmp_path):
    game = EnvGame(lambda: Signal(SPACES[space]()), horizon=3)
    result = egta.train(tmp_path, game=game, **tiny(oracle))
    loaded = egta.load_run(tmp_path, game=game)
    assert len(loaded.policy[0].strategies) > 1
    seen = [SPACES[space]().sample() for _ in range(4)]
    assert loaded.act(0, seen).tolist() == result.act(0, seen).tolist()
    env = gymnasium.make("mfg_envs/Game-v0", game=game, mean_field=loaded.mean_field)
    assert 0 <= evaluate_policy(loaded.agent(), env, 3, warn=False)[0] <= 6


@pytest.mark.filterwarnings("ignore:No learner")
def test_populations_may_have_different_envs(tmp_path):
    continuous = spaces.Box(2, 5, (2,))
    makers = [lambda: Signal(SPACES["vector"](), continuous), lambda: Signal(SPACES["tuple"]())]
    shapes = set()

    def reward(t, features, actions, rewards, crowd, population):
        shapes.add((population, features.shape[1], actions.shape[1:], actions.dtype.kind))
        assert [states.shape[1] for states in crowd.states] == [3, 5]
        return rewards - crowd.weights[1 - population].sum()

    game = EnvGame(makers, horizon=3, reward=reward)
    result = egta.train(tmp_path, game=game, **tiny())
    assert shapes == {(0, 3, (2,), "f"), (1, 5, (), "i")}
    assert continuous.contains(result.act(0, [np.zeros(3)])[0].astype(np.float32))
    assert result.act(2, [(1, [0, 1])], population=1).shape == (1,)
    assert egta.rollout(result, 7).of_population(1)[0].shape == (4, 7, 5)
    assert (egta.export(result, tmp_path / "tables") / "policy.csv").exists()


@pytest.mark.filterwarnings("ignore:No learner")
def test_minigrid_is_seen_through_its_image():
    result = egta.solve(lava_gap.make(horizon=4), **tiny())
    assert (result.mean_field.states[0, 0] == [1, 1]).all()
    assert result.act(0, np.zeros((2, 7, 7, 3), np.uint8)).shape == (2,)


def test_a_task_that_needs_memory_is_solved_with_it():
    def works(seed):
        oracle = oracles.make_oracle("recurrent-ppo", steps=4000, n_envs=100, n_steps=4)
        arguments = unjudged() | {"oracle": oracle, "iterations": 1, "seed": seed}
        result = egta.solve(t_maze.make(length=2, cost=0), **arguments)
        with pytest.raises(InputError, match="has a memory"):
            result.act(1, [2] * 50)
        return egta.rollout(result, 200).rewards.sum(axis=1).mean() > 0.9

    assert on_most_seeds(works)


def test_act_refuses_what_is_no_observation():
    result = egta.solve(roads(), iterations=1, **unjudged())
    for states in ([2], [], 0, ["a"], [[0, 1]], [0.5]):
        with pytest.raises(InputError, match="observation"):
            result.act(0, states)
    with pytest.raises(InputError, match=r"result\.act"):
        result.agent().predict(np.zeros(1))


@pytest.mark.filterwarnings("ignore:No learner")
def test_the_command_runs_resumes_and_exports_the_lake(tmp_path, capsys):
    flags = ["--game", "examples.lake:make", "--horizon", 5, "--set", "oracle.steps=500"]
    flags += ["--set", "simulator.players=40", "--set", "simulator.planner=false"]
    whole, parts = tmp_path / "whole", tmp_path / "parts"
    assert cli("train", *flags, "--iterations", 2, "--out", whole) == 0
    assert "simulator steps" in capsys.readouterr().out
    assert cli("train", *flags, "--iterations", 1, "--out", parts) == 0
    assert cli("resume", parts, "--iterations", 2) == 0
    assert timeless(rows(parts)) == timeless(rows(whole))
    logged = [event.value for event in events(whole).Scalars("egta/simulator_steps")]
    assert logged == [row["simulator_steps"] for row in rows(whole)]
    assert "misses any gain that nobody finds" in (whole / "report.html").read_text()
    assert cli("export", whole) == 0
    with (whole / "tables/policy.csv").open() as file:
        exported = list(csv.DictReader(file))
    assert len(exported) == egta.load_run(whole).mean_field.playing[:, :-1].sum()
    assert {row["action_name"] for row in exported} <= {"left", "down", "right", "up"}


@pytest.mark.usefixtures("no_reports")
def test_a_changed_game_is_noticed(tmp_path):
    egta.train(tmp_path, game=roads(), iterations=1, **unjudged())
    with pytest.raises(InputError, match="has changed"):
        egta.train(tmp_path, game=roads(1.1), iterations=2, **unjudged())


@pytest.mark.filterwarnings("ignore:No learner", "ignore:The judge")
def test_a_row_without_a_judge_is_left_out_of_the_curves(tmp_path):
    few = egta.make_simulator("sampled", players=20)
    game = roads(1.6, is_coupled=True)
    result = egta.train(tmp_path, game=game, oracle=Idle(), simulator=few, iterations=2)
    assert [row["judged"] for row in rows(tmp_path)] == [False, False, True]
    assert egta.plot(result, "regret").axes[0].lines[0].get_xdata().tolist() == [2]
    for tag in ("egta/regret", "egta/regret_high", "0_overview/1_regret_estimate_lower_bound"):
        assert [event.step for event in events(tmp_path).Scalars(tag)] == [2]


def test_a_report_is_drawn_when_everyone_finishes_early(tmp_path):
    game = EnvGame(Roads, horizon=6)
    result = egta.train(tmp_path, game=game, iterations=1, **unjudged())
    assert not result.outcomes["share still playing"][2:].any()
    assert 'alt="policy"' in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("is_coupled", [False, True])
def test_self_play_alone_finds_the_mixed_equilibrium(is_coupled):
    """Against the frozen mean field of the uniform policy, nobody would take road 0."""
    game = roads(1.6, is_coupled)

    def works(seed):
        oracle = oracles.make_oracle(
            "ppo", steps=10_000, n_envs=250, n_steps=2, self_play=0.9, ent_coef=0
        )
        (policy,) = oracle.respond(
            oracles.Request(game, seed=seed, wants_self_play=True)
        ).strategies
        seen, _ = gymnasium.make_vec("mfg_envs/Game-v0", num_envs=1000, game=game).reset()
        return (policy.predict(seen)[0] == 0).mean() == pytest.approx(0.25, abs=0.1)

    assert on_most_seeds(works)


@pytest.mark.filterwarnings("ignore:No learner")
def test_self_play_is_only_for_the_default_loop_and_on_policy_oracles():
    assert egta.solve(roads(), **tiny()).history[-1]["strategies"] == [3]
    assert egta.solve(roads(), loop="paper", **tiny()).history[-1]["strategies"] == [2]
    with pytest.raises(InputError, match="self_play needs"):
        egta.solve(roads(), **tiny("dqn", self_play=0.5))


def test_a_judge_with_few_steps_that_finds_nothing_says_so():
    simulator = egta.make_simulator("sampled", players=100)
    with pytest.warns(UserWarning, match="trained for only 800 steps"):
        result = egta.solve(roads(0, True), iterations=2, **unjudged() | {"simulator": simulator})
    assert [row.get("judge_steps") for row in result.history] == [None, None, 800]


def test_a_judge_that_alone_decides_whether_the_tolerance_is_met_gets_a_full_budget(monkeypatch):
    monkeypatch.setattr("egta.kinds.env.TRUSTED_JUDGE", 4000)
    simulator = egta.make_simulator("sampled", players=100)
    arguments = unjudged() | {"simulator": simulator, "iterations": 2, "tolerance": 0.5}
    with pytest.warns(UserWarning, match="trained for only 4,000 steps"):
        result = egta.solve(roads(0, True), **arguments)
    assert result.history[-1]["judge_steps"] == 4000


def test_a_judge_with_few_steps_that_is_the_only_one_says_so_whatever_it_finds():
    simulator = egta.make_simulator("sampled", players=100)
    everyone_on_one_road = Constant(0)
    with pytest.warns(UserWarning, match="found some gain, but it trained for only 19,200 steps"):
        egta.evaluate(roads(3.0, True), everyone_on_one_road, simulator=simulator)


def test_state_that_only_a_good_policy_leaves_behind_is_noticed():
    class Jackpot(Signal):
        streak, has_won = 0, False

        def step(self, action):
            self.streak = (self.streak + 1) * (action == 9)
            self.has_won |= self.streak == 9
            return 0, float(action + self.has_won), False, False, {}

    game = EnvGame(lambda: Jackpot(spaces.Discrete(1), spaces.Discrete(10)), horizon=10)
    with pytest.raises(InputError, match="a used env and a new one"):
        egta.solve(game, iterations=0, **unjudged(16))


def test_a_model_of_the_bare_env_is_refused():
    with pytest.raises(InputError, match="Game-v0"):
        egta.evaluate(roads(), PPO("MlpPolicy", Roads()))


def test_the_command_does_not_hide_an_envs_os_error(tmp_path):
    with pytest.raises(ConnectionError, match="is down"):
        cli("train", "--game", "tests.support.env_games:disconnected", "--out", tmp_path)
