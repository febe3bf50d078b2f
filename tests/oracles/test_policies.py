"""Any policy is a strategy in a particle game."""

import dataclasses
import sys

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.wrappers import RescaleAction
from sb3_contrib import CrossQ, RecurrentPPO
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize
from torch import nn

import egta
import mfg_envs
import oracles
from benchmarks import truth
from examples.my_ppo import MyPPO
from tests.support.helpers import on_most_seeds, timeless
from tests.support.outputs import assert_same_run
from tests.support.particle_games import at_random, walk
from tests.support.policies import Linear, Normalised, Remembering, Returning, Stored

FEW = {"players": 50, "planner": False}
SMALL = {"steps": 240, "n_envs": 8}
EXTRACTOR = {"features_extractor_class": Normalised, "features_extractor_kwargs": {"width": 6}}
ORACLES = {
    "gelu": lambda: oracles.make_oracle(
        "ppo", policy_kwargs={"activation_fn": nn.GELU}, n_epochs=1, **SMALL
    ),
    "extractor": lambda: oracles.make_oracle(
        "sac", policy_kwargs=EXTRACTOR, gradient_steps=1, steps=48, n_envs=8, learning_starts=0
    ),
    "lstm": lambda: oracles.SB3Oracle(
        RecurrentPPO, policy_kwargs={"lstm_hidden_size": 4}, n_epochs=1, **SMALL
    ),
    "batch norm": lambda: oracles.SB3Oracle(
        CrossQ,
        policy_kwargs={"net_arch": [4]},
        gradient_steps=1,
        steps=48,
        n_envs=8,
        learning_starts=0,
    ),
    "user's": Returning,
    "user's, with memory": lambda: Returning(Remembering),
}


def few():
    return egta.make_simulator("sampled", **FEW)


def solved(policy, game=None, **options):
    """A result in which everyone plays `policy`."""

    class Newest(egta.Solver):
        def solve(self, problem):
            return problem.normalise(1.0 * ~problem.old)

    class Fixed(oracles.Responder):
        def respond(self, request):
            return oracles.Reply(policy, **options)

    return egta.solve(
        game or walk(), oracle=Fixed(), solver=Newest(), simulator=few(), iterations=1
    )


@pytest.mark.usefixtures("no_reports")
@pytest.mark.parametrize("name", ORACLES)
def test_any_network_is_stored_without_pickle_and_resumes_exactly(name, tmp_path):
    def train(folder, iterations):
        objects = {"game": walk(), "oracle": ORACLES[name](), "simulator": few()}
        return egta.train(tmp_path / folder, iterations=iterations, **objects)

    whole = train("whole", 2)
    train("parts", 1)
    train("parts", 2)
    assert_same_run(tmp_path / "parts", tmp_path / "whole")
    for path in (tmp_path / "whole").rglob("*.npz"):
        dict(np.load(path, allow_pickle=False))
    assert not isinstance(whole.policy[0].strategies[1], oracles.Network)
    in_memory = egta.solve(walk(), oracle=ORACLES[name](), simulator=few(), iterations=2)
    assert timeless(in_memory.history) == timeless(whole.history)
    stored = egta.load_run(tmp_path / "whole", game=walk())
    np.testing.assert_array_equal(*(egta.rollout(r, 20).actions for r in (stored, in_memory)))


@pytest.mark.parametrize("name", ["gelu", "extractor", "lstm", "batch norm"])
def test_a_strategy_acts_as_its_model_does(name, tmp_path):
    game = walk(action_space=spaces.Box(-1, 3, (1,)))
    oracle = ORACLES[name]()
    oracle.learner = dataclasses.replace(oracle.learner, save_dir=tmp_path)
    policy = oracle.best_response(game, None).policy
    envs = make_vec_env(lambda: gymnasium.make("mfg_envs/Game-v0", game=game), 5)
    model = oracle.learner.algorithm.load(tmp_path / "population-0-reply-1.zip")
    seen, ours, theirs = envs.reset(), None, None
    for _ in range(game.horizon):
        expected, theirs = model.predict(seen, theirs, deterministic=True)
        actions, ours = policy.predict(seen, ours)
        np.testing.assert_allclose(actions, expected, atol=1e-4)
        seen, *_ = envs.step(expected)


@pytest.mark.parametrize("name", ["ppo", "sac", "td3"])
def test_a_plain_perceptron_keeps_the_fast_path(name):
    oracle = oracles.make_oracle(
        name, **SMALL, **({} if name == "ppo" else {"learning_starts": 200})
    )
    assert type(oracle.best_response(walk(), None).policy) is oracles.Network


def test_a_users_model_plays_its_gaussian_with_its_own_normalisation():
    game = walk(action_space=spaces.Box(-50, 50, (1,)))
    envs = VecNormalize(make_vec_env(lambda: gymnasium.make("mfg_envs/Game-v0", game=game)))
    envs.obs_rms.mean[:] = 2
    model = PPO("MlpPolicy", envs, policy_kwargs={"log_std_init": np.log(0.3)}, seed=0)
    model.policy.action_net.weight.data *= 100
    played = egta.rollout(solved(model, game), 4000)
    clock = gymnasium.make("mfg_envs/Game-v0", game=game).reset()[0][1:]
    seen = np.hstack([played.states[0, 0], np.tile(clock, (4000, 1))])
    noise = played.actions[0, 0] - model.predict(envs.normalize_obs(seen), deterministic=True)[0]
    assert noise.std() == pytest.approx(0.3, rel=0.05)
    assert abs(noise.mean()) < 0.02


class Greedy:
    def __init__(self, model):
        self.model = model

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        return self.model.predict(observation, state, episode_start, deterministic=True)


def test_a_trained_model_acts_greedily_if_it_is_asked_to_or_wrapped():
    envs = oracles.BatchedVecEnv(oracles.Request(walk()).make_envs(4))
    model = PPO("MlpPolicy", envs, n_steps=3, batch_size=12, n_epochs=1, seed=0).learn(12)
    wrapped, asked = (
        egta.rollout(r, 50) for r in (solved(Greedy(model)), solved(model, deterministic=True))
    )
    np.testing.assert_allclose(asked.actions, wrapped.actions, atol=1e-6)
    assert asked.actions.std() < 0.1 < egta.rollout(solved(model), 50).actions.std()


def test_a_memory_on_the_object_is_refused():
    class Counting:
        def predict(self, observation, state=None, episode_start=None, deterministic=False):
            self.t = 0 if episode_start[0] else self.t + 1
            return np.full((len(observation), 1), 0.1 * self.t), None

    with pytest.raises(egta.InputError, match="keeps its memory on the object"):
        egta.evaluate(walk(horizon=4), Counting())


def test_a_policy_keeps_its_memory_in_a_rollout_and_as_an_agent():
    result = solved(Remembering(-0.1))
    played = egta.rollout(result, 30)
    np.testing.assert_allclose(played.actions[0], [-0.1 * played.states[0, 0]] * 3, atol=1e-6)
    envs = gymnasium.make_vec("mfg_envs/Game-v0", num_envs=4, game=walk())
    agent, state = result.agent(), None
    for episode in range(2):
        seen, _ = envs.reset(seed=episode)
        expected = -0.1 * seen[:, :1]
        for t in range(3):
            actions, state = agent.predict(seen, state, np.full(4, t == 0))
            np.testing.assert_allclose(actions, expected, atol=1e-6)
            seen, *_ = envs.step(actions)
    assert result.act(0, [[2.0]]) == pytest.approx(-0.2)
    with pytest.raises(egta.InputError, match="has a memory"):
        result.act(1, [[2.0]])


def test_the_loop_plays_a_copy_and_leaves_the_global_generator_alone():
    policy = Linear(-0.5, noise=0.1)
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    result = solved(policy)
    np.testing.assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002
    played = egta.rollout(result, 10).actions
    policy.gain = 9
    np.testing.assert_array_equal(egta.rollout(result, 10).actions, played)


class Forgetful(Stored):
    @classmethod
    def from_arrays(cls, arrays):
        return cls(0.0)


@pytest.mark.parametrize(
    ("kind", "message"),
    [(Linear, "give the class a method arrays"), (Forgetful, "acts differently")],
)
def test_a_run_folder_refuses_a_policy_that_it_cannot_keep(kind, message, tmp_path):
    with pytest.raises(egta.InputError, match=message):
        egta.train(tmp_path, game=walk(), oracle=Returning(kind), simulator=few(), iterations=1)


@pytest.mark.usefixtures("no_reports")
def test_opening_a_run_imports_no_policy(tmp_path, monkeypatch):
    egta.train(tmp_path, game=walk(), oracle=Returning(), simulator=few(), iterations=1)
    monkeypatch.delitem(sys.modules, "tests.support.policies")
    assert len(egta.load_run(tmp_path).policy[0].strategies) == 2
    assert "tests.support.policies" not in sys.modules


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda seen: seen[:, :1], "must return a pair"),
        (lambda seen: (seen[:, :2], None), "invalid action"),
        (lambda seen: (seen[:, :1] * np.nan, None), "finite"),
    ],
)
def test_a_bad_answer_of_predict_is_named(answer, message):
    class Bad:
        def predict(self, observation, **_):
            return answer(observation)

    with pytest.raises(oracles.OracleError, match=f"Bad.predict.*{message}"):
        solved(Bad())


def test_a_model_of_rescaled_actions_is_refused():
    env = RescaleAction(gymnasium.make("mfg_envs/Game-v0", game=walk()), 0, 1)
    with pytest.raises(egta.InputError, match="the policy acts in"):
        egta.evaluate(walk(), SAC("MlpPolicy", env, buffer_size=1))


def test_evaluate_finds_the_regret_that_a_riccati_recursion_gives():
    game = mfg_envs.make_game("linear-quadratic", dim=1, horizon=3)
    policy = Linear(-0.4, noise=0.2)
    score = egta.evaluate(game, policy)
    played = egta.rollout(solved(policy, game), 100_000)
    true = truth.linear_quadratic_regret(game, played)
    assert score.regret_low <= score.regret <= score.regret_high
    assert score.regret == pytest.approx(true, rel=0.05)
    assert score.values[0] == pytest.approx(played.rewards.sum(axis=1).mean(), rel=0.03)


@pytest.mark.parametrize(
    ("game", "policy", "options", "message"),
    [
        (walk(), [Linear(0)] * 2, {}, "each of the 1 populations"),
        (walk(), np.zeros(3), {}, "must have a predict method"),
        (walk(), Linear(0), {"simulator": few()}, "needs the planner"),
        (mfg_envs.make_game("beach-bar-1d"), None, {"seed": 1}, "scored exactly"),
    ],
)
def test_evaluate_refuses_what_it_cannot_use(game, policy, options, message):
    with pytest.raises(egta.InputError, match=message):
        egta.evaluate(game, policy, **options)


@pytest.mark.usefixtures("no_reports")
def test_the_example_of_an_oracle_with_its_own_module_learns(tmp_path, monkeypatch):
    monkeypatch.setattr(oracles.Request, "budget", lambda *_, **__: 9000)
    game = mfg_envs.make_game("linear-quadratic", dim=1, horizon=3)

    def learns(seed):
        objects = {"game": game, "oracle": MyPPO(n_envs=200), "simulator": few()}
        egta.train(tmp_path / str(seed), iterations=1, seed=seed, **objects)
        played = egta.rollout(egta.load_run(tmp_path / str(seed), game=game))
        return truth.linear_quadratic_regret(game, played) < 0.25 * start

    start = truth.linear_quadratic_regret(game, at_random(game, 10_000))
    assert on_most_seeds(learns)
