"""The planner as the judge of other oracles' runs."""

import json

import numpy as np
import pytest
from gymnasium.spaces import Box

import egta
import mfg_envs
import oracles
from benchmarks.truth import execution_regret, linear_quadratic_regret
from egta.empirical.particles import ParticleEmpiricalGame, SampleSizes
from egta.kinds import particle
from egta.regret import estimate_regret
from examples.execution import Execution
from mfg_envs.core.policy import pure
from mfg_envs.core.scenarios import PlayerStates
from mfg_envs.particles.checked import CheckedParticleGame
from mfg_envs.particles.frozen import FrozenParticleGame
from tests.support.helpers import cli, events, rows, tiny
from tests.support.outputs import Page
from tests.support.particle_games import Idle, RandomSearch, Steer, constant, sparse_goal, walk

QUADRATIC = mfg_envs.make_game("linear-quadratic", horizon=3)

IDLE = "tests.support.particle_games:Idle"


def solved(game, oracle, planner=None, **options):
    simulator = egta.make_simulator("sampled", players=300, planner=planner)
    return egta.solve(game, oracle=oracle, simulator=simulator, **options)


def test_a_weak_oracle_is_judged_by_the_truth():
    result = solved(QUADRATIC, RandomSearch(), iterations=4)
    truth = linear_quadratic_regret(QUADRATIC, egta.rollout(result, players=50_000))
    assert result.regret == pytest.approx(truth, rel=0.15)
    assert result.history[0]["capture"] > 0.5 > result.history[-1]["capture"]
    assert solved(QUADRATIC, RandomSearch(), False, iterations=4).regret < truth / 2


@pytest.mark.parametrize("game", [sparse_goal(), walk()])
def test_tolerance_does_not_stop_an_oracle_that_learns_nothing(game):
    result = solved(game, Idle(), iterations=2, tolerance=0.1)
    assert len(result.history) == 3
    assert result.regret > 0.9
    assert abs(result.history[-1]["capture"]) < 0.1


def test_nothing_of_the_planner_joins_the_set_or_reaches_the_learner():
    oracle = oracles.make_oracle("ppo", steps=600)
    judged, alone = (solved(walk(), oracle, planner, iterations=2) for planner in (True, False))
    for key in ("weights", "env_steps", "utility_queries", "rollouts"):
        assert [row[key] for row in judged.history] == [row[key] for row in alone.history]
    arrays = [[s.arrays() for s in own.policy[0].strategies] for own in (judged, alone)]
    np.testing.assert_equal(*arrays)
    assert "capture" not in alone.history[-1]


def test_the_last_row_and_a_row_that_would_stop_get_the_thorough_search(monkeypatch):
    calls = []
    thorough = particle.plan_thoroughly
    monkeypatch.setattr(particle, "plan_thoroughly", lambda *a: calls.append(a) or thorough(*a))
    solved(walk(), Idle(), iterations=2)
    assert len(calls) == 1
    # If the ordinary search finds nothing, only the thorough one keeps the run going.
    monkeypatch.setattr(particle, "plan", lambda *_: [])
    assert len(solved(walk(), Idle(), iterations=2, tolerance=0.5).history) == 3
    assert len(calls) == 4


def test_a_stall_is_named_in_the_terminal_and_the_report(tmp_path, capsys, no_figure_files):
    flags = f"--game linear-quadratic --horizon 2 --oracle {IDLE} --iterations 3"
    assert cli("train", *flags.split(), "--set", "simulator.players=100", "--out", tmp_path) == 0
    output = " ".join("".join(capsys.readouterr()).split())
    assert "95% high capture" in output
    assert "status: stalled" in output
    for text in (output, Page(tmp_path / "report.html").text):
        assert "The learner has stalled" in text
        assert "try the oracle planner" in text
    assert len(events(tmp_path).Scalars("egta/capture")) == len(rows(tmp_path))
    config = json.loads((tmp_path / "config.json").read_text())
    assert (config["simulator"]["planner"], config["solver"]["inertia"]) == (True, 0)


def test_capture_is_the_share_of_the_summed_gains():
    row = solved(Steer(), RandomSearch(), iterations=0).history[0]
    assert row["capture"] == pytest.approx(np.dot(row["captures"], row["regrets"]) / row["regret"])


@pytest.mark.usefixtures("no_reports")
def test_the_terminal_says_that_a_learner_judged_itself_and_met_the_tolerance(tmp_path, capsys):
    flags = f"--game linear-quadratic --horizon 2 --oracle {IDLE} --tolerance 5"
    assert cli("train", *flags.split(), "--set", "simulator.planner=false", "--out", tmp_path) == 0
    output = capsys.readouterr().out
    assert "judges its own work" in output
    assert "the tolerance of 5 was met" in output
    assert cli("resume", tmp_path, "--iterations", 30) == 0
    assert "where it met its tolerance" in capsys.readouterr().err


def test_a_fault_that_only_the_planner_reaches_does_not_end_an_rl_run():
    def reward(t, states, actions, *_):
        return np.where(np.abs(actions[:, 0]) < 1, 0.0, np.nan)

    with pytest.warns(UserWarning, match="could not check the regret.*reward at time"):
        assert len(solved(walk(reward=reward), Idle(), iterations=1).history) == 2


def test_a_search_with_few_states_sees_a_small_loss_in_good_play():
    game = Execution(horizon=10)
    planner = oracles.make_oracle("planner", states=512)
    result = solved(game, planner, False, iterations=3)
    frozen = FrozenParticleGame.checked(
        CheckedParticleGame(game), egta.rollout(result, players=4000)
    )
    plan = pure(particle.plan(frozen, 0, 256, [])[0])
    gain = frozen.value(plan, 0, 40_000, (1,)) - frozen.value(result.policy[0], 0, 40_000, (1,))
    assert gain > 0.5 * execution_regret(game, frozen.scenarios[0])


def test_the_option_is_said_to_have_no_effect_in_a_tabular_game():
    with pytest.warns(UserWarning, match="planner has no effect"):
        solved(tiny("chasing"), "exact", True, iterations=0)


def test_a_rare_and_costly_strategy_is_counted():
    game = walk(horizon=2, reward=lambda t, states, actions, *_: -500 * actions[:, 0] ** 2)
    mixture = oracles.Mixture([constant(0), constant(1)], np.array([1 - 1e-5, 1e-5]))
    estimate = estimate_regret(CheckedParticleGame(game), [mixture], [[constant(0)]], (1, 200), 0)
    assert estimate.row["regret"] == pytest.approx(0.01, rel=0.05)


@pytest.mark.parametrize("pull", [0, 0.1])
def test_retiring_eliminated_strategies_changes_no_utility(pull):
    def move(t, states, actions, crowd, *_):
        return states + actions + (pull * crowd.mean(0) if pull else 0)

    empirical = ParticleEmpiricalGame(
        SampleSizes(CheckedParticleGame(walk(horizon=2, move=move)), 20), (0,), True
    )
    for action in np.linspace(-1, 1, 20):
        empirical.add(0, constant(action))
    weights = np.eye(20)[[0, 18]].mean(axis=0)
    before = empirical.utilities(weights).copy()
    fewer, _ = empirical.shrink(weights, np.arange(20) < 19)
    kept = [0, *range(6, 20)]
    np.testing.assert_allclose(empirical.utilities(fewer), before[kept])
    np.testing.assert_array_equal(empirical.shares(fewer)[0], weights)


def guess(**changes):
    """Guess the sum of two uniform numbers, and see the first. The other is worth 1/12 a step."""

    def draw(players, rng, population):
        return rng.uniform(-0.5, 0.5, (players, 2))

    usual = {
        "horizon": 2,
        "action_space": Box(-1, 1, (1,)),
        "start": draw,
        "move": lambda t, states, actions, crowd, rng, i: draw(len(states), rng, i),
        "reward": lambda t, states, actions, *_: -((actions[:, 0] - states.sum(axis=1)) ** 2),
        "observe": lambda t, states, i: states[:, :1],
    }
    return walk(2, **usual | changes)


def test_the_judge_gains_nothing_from_what_observe_hides():
    # Over the action 0, seeing one number gains 1/12 a step, and seeing both would gain 1/6.
    few = egta.make_simulator("sampled", players=300)
    assert egta.evaluate(guess(), constant(0.0), simulator=few).regret == pytest.approx(2 / 12, 0.1)
    assert solved(guess(), Idle(), iterations=0).regret == pytest.approx(2 / 3 + 2 / 12, abs=0.07)


def test_the_planners_solution_acts_on_what_observe_shows(tmp_path, no_reports):
    game = guess()
    simulator = egta.make_simulator("sampled", players=300, planner=False)
    oracle = oracles.make_oracle("planner", states=256)
    egta.train(tmp_path, game=game, oracle=oracle, simulator=simulator, iterations=1)
    result = egta.load_run(tmp_path, game=game)
    assert result.welfare == pytest.approx(-2 / 12, abs=0.04)
    low, high = result.act(0, [[0.3, -0.5], [0.3, 0.5]], deterministic=True)
    assert low == pytest.approx(high)
    seen = CheckedParticleGame(game).observe(0, PlayerStates.of(np.array([[0.3, 0]]), np.zeros(0)))
    assert result.agent().predict(seen, deterministic=True)[0][0] == pytest.approx(low, abs=1e-5)
