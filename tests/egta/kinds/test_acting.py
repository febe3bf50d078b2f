"""Asking a solved policy for actions: `Result.act` and `Result.agent`."""

import subprocess
import sys

import gymnasium
import numpy as np
import pytest
from sb3_contrib.common.maskable import evaluation as maskable_evaluation
from stable_baselines3.common.evaluation import evaluate_policy

import egta
import mfg_envs
import oracles
from examples.braess import Braess
from tests.support.helpers import ROOT, RandomGame, tiny
from tests.support.particle_games import Lock, RandomSearch, Steer, walk
from tests.support.planning import FEW, earned, planned


def test_a_table_is_sampled_with_its_own_probabilities():
    result = egta.mirror_descent(RandomGame(coupled=False), iterations=2)
    actions = result.act(1, np.repeat([0, 2], 20_000), population=1).reshape(2, -1)
    assert actions.mean(axis=1) == pytest.approx(result.policy[1, 1, [0, 2], 1], abs=0.015)
    likeliest = result.act(1, [0, 1, 2], deterministic=True)
    assert likeliest.tolist() == result.policy[0, 1].argmax(axis=1).tolist()
    assert result.act(0, [1] * 50, seed=3).tolist() == result.act(0, [1] * 50, seed=3).tolist()
    assert result.act(0, [1] * 50, seed=3).tolist() != result.act(0, [1] * 50, seed=4).tolist()


@pytest.mark.parametrize("observation", ["crowd-aware", "one-hot"])
@pytest.mark.parametrize(("game", "population"), [(tiny("chasing"), 2), (Braess(False), 0)])
def test_an_agent_earns_the_value_of_a_tabular_run(game, population, observation):
    result = egta.solve(game, iterations=4)
    mean, error = earned(result, game, population, observation=observation)
    assert mean == pytest.approx(
        result.history[result.iteration]["values"][population], abs=4 * error + 1e-6
    )


class Portals(mfg_envs.Game):
    """Action 0 leads from even cells to a prize out of sight, and action 1 from odd ones."""

    def __init__(self, prize):
        start = np.isin(np.arange(200), (0, 1)) / 2
        super().__init__(horizon=2, initial=start, n_actions=3, grid=mfg_envs.Grid.ring(200))
        self.prize = prize

    def reward(self, t, crowd, population):
        return self.prize * np.eye(200)[[100] * 3].T

    def transition(self, t, crowd, population):
        cells = np.arange(200)[:, None]
        return np.eye(200)[np.where(cells % 2 == np.arange(3), 100, cells)]


def test_an_agent_refuses_an_observation_that_would_cost_it_the_policys_value():
    policy = np.tile(np.eye(3)[np.arange(200) % 2], (1, 2, 1, 1))
    result = egta.solve(Portals(1), start=policy, iterations=0)
    assert earned(result, Portals(1), observation="one-hot")[0] == 1
    with pytest.raises(ValueError, match="one-hot"):
        earned(result, Portals(1))
    assert earned(egta.solve(Portals(0), start=policy, iterations=0), Portals(0))[0] == 0


@pytest.mark.parametrize(
    "game", [walk(), Lock(), mfg_envs.make_game("beach-bar-continuous", horizon=3)]
)
def test_an_agent_earns_the_value_of_a_planners_run(game):
    result = planned(game)
    mean, error = earned(result, game)
    own = result.mean_field.rewards[0].sum(axis=0)
    assert mean == pytest.approx(own.mean(), abs=4 * (error + own.std() / len(own) ** 0.5) + 1e-6)


def test_an_agent_keeps_its_strategy_for_the_episode():
    game = Steer()
    simulator = egta.make_simulator("sampled", players=100, planner=False)
    result = egta.fictitious_play(game, oracle=RandomSearch(), simulator=simulator, iterations=2)
    envs = gymnasium.make_vec("mfg_envs/Game-v0", num_envs=600, game=game)
    agent = result.agent()
    first, state = agent.predict(envs.reset(seed=0)[0])
    observations = envs.step(first)[0]
    second, kept = agent.predict(observations, state, np.zeros(600, dtype=bool))
    is_constant = state[0] > 0  # strategy 0 acts at random
    assert np.bincount(state[0]) / 600 == pytest.approx(result.policy[0].weights, abs=0.08)
    assert np.array_equal(first[is_constant], second[is_constant])
    assert not np.array_equal(agent.predict(observations, kept, np.ones(600))[1][0], kept[0])
    assert agent.predict(observations[0], episode_start=True)[0].shape == (1,)


@pytest.mark.usefixtures("no_reports")
def test_a_loaded_run_acts_as_it_did_and_needs_no_torch(tmp_path):
    oracle = {"name": "ppo", "steps": 500}
    settings = {"game": "linear-quadratic", "horizon": 2, "simulator": FEW, "iterations": 1}
    expected = egta.train(tmp_path, oracle=oracle, **settings).act(1, [[0.5, -9]], seed=1)
    code = f"""
import sys, egta, gymnasium
result = egta.load_run({str(tmp_path)!r})
print(result.act(1, [[0.5, -9]], seed=1).tolist())
env = gymnasium.make("mfg_envs/LinearQuadratic-v0", horizon=2, mean_field=result.mean_field)
env.step(result.agent().predict(env.reset()[0])[0])
assert "torch" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert (done.stdout.strip(), done.returncode) == (str(expected.tolist()), 0), done.stderr


@pytest.mark.parametrize("name", ["beach-bar-1d", "lock"])
def test_bad_times_and_states_are_named(name):
    if name == "lock":
        result = planned(Lock(), 0)
        cases = [([[7.0]], "outside state_space"), ([[1, 2]], r"expected \(n, 1\)")]
    else:
        result = egta.solve(tiny(name), iterations=0)
        cases = [([6], "from 0 to 5, not 6"), ([0.5], "not 0.5"), ([[1, 2]], "expected indices")]
    for states, message in [*cases, ([np.nan], "NaN|nan"), (["a"], "array of numbers")]:
        with pytest.raises(egta.InputError, match=message):
            result.act(0, states)
    for t in (-1, 4, 0.5):
        with pytest.raises(egta.InputError, match="t must be"):
            result.act(t, [0])
    with pytest.raises(egta.InputError, match="population"):
        result.act(0, [0], population=1)
    with pytest.raises(egta.InputError, match="observation has 2 numbers"):
        result.agent().predict([0.0, 1.0])


def test_the_maskable_evaluation_takes_an_agent():
    game = RandomGame(coupled=False, allowed=[[True, False], [True, True], [False, True]])
    result = egta.solve(game, iterations=2)
    env = gymnasium.make("mfg_envs/Game-v0", game=game, mean_field=result.mean_field)
    returns = []
    for evaluate in (evaluate_policy, maskable_evaluation.evaluate_policy):
        env.reset(seed=0)
        returns.append(evaluate(result.agent(), env, 5, warn=False))
    assert returns[0] == returns[1]
    with pytest.raises(egta.InputError, match="action_masks forbids"):
        result.agent().predict(env.reset()[0], action_masks=[False, False])


def test_a_subclass_of_network_is_refused_only_if_it_would_act_otherwise():
    class Built(oracles.Network):
        def __init__(self):
            super().__init__([(np.zeros((1, 6)), [0.5])])

    class Computed(Built):
        def __call__(self, observations):
            return np.ones((len(observations), 1))

    def solve(kind):
        class Fixed(oracles.Responder):
            def respond(self, request):
                return oracles.Reply(kind())

        oracle = Fixed()
        simulator = egta.make_simulator("sampled", players=50, planner=False)
        return egta.fictitious_play(walk(), oracle=oracle, simulator=simulator, iterations=1)

    assert solve(Built).policy[0].strategies[1](np.ones((1, 6))) == 0.5
    with pytest.raises(oracles.OracleError, match="Computed has its own __call__"):
        solve(Computed)
