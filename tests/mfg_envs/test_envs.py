import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env as check_sb3_env

import egta
import oracles
from examples import sis
from mfg_envs.games.catalog import GAMES, make_game
from mfg_envs.tabular.task import CrowdAware
from tests.support.helpers import TINY, RandomGame, plain_value, random_policy, tiny

IDS = {
    "mfg_envs/BeachBar1D-v0": {"size": 6, "horizon": 4},
    "mfg_envs/BeachBar2D-v0": {"size": 3, "horizon": 3},
    "mfg_envs/Chasing-v0": {"size": 3, "horizon": 3, "population": 2},
    "mfg_envs/Game-v0": {"game": "examples.sis:make", "horizon": 4},
}
RING = "mfg_envs/BeachBar1D-v0"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("observation", ["crowd-aware", "one-hot"])
@pytest.mark.parametrize("env_id", IDS)
def test_the_checkers_pass_and_plain_ppo_trains(env_id, observation):
    env = gymnasium.make(env_id, observation=observation, **IDS[env_id])
    check_env(env.unwrapped)
    check_sb3_env(env)
    assert PPO("MlpPolicy", env, n_steps=64, n_epochs=1).learn(64).num_timesteps == 64


@pytest.mark.parametrize("kind", [*TINY, "coupled"])
def test_monte_carlo_returns_agree_with_the_exact_value(kind):
    game = tiny(kind) if kind in TINY else RandomGame(coupled=True)
    i = game.n_populations - 1
    mean_field = egta.evaluate(game, random_policy(game, 1)).mean_field
    policy, rng = random_policy(game, 2)[i], np.random.default_rng(0)
    options = {"game": game, "mean_field": mean_field, "population": i}

    def episode(env, seed):
        total, (_, info) = 0, env.reset(seed=seed)
        for t in range(game.horizon):
            action = rng.multinomial(1, policy[t, info["state"]]).argmax(axis=-1)
            _, reward, terminated, truncated, info = env.step(action)
            assert np.all(terminated == (t == game.horizon - 1))
            assert not np.any(truncated)
            total = total + reward
        return total

    single = gymnasium.make("mfg_envs/Game-v0", **options)
    batched = gymnasium.make_vec("mfg_envs/Game-v0", num_envs=100_000, **options)
    exact = plain_value(game, mean_field.occupancy, policy, i)
    for returns in (np.array([episode(single, s) for s in range(1500)]), episode(batched, 0)):
        assert abs(returns.mean() - exact) < 4 * returns.std() / np.sqrt(len(returns))


def test_the_batched_env_is_one_object_and_restarts_on_the_next_step():
    envs = gymnasium.make_vec(RING, num_envs=8, size=6, horizon=2)
    assert type(envs).__name__ == "MeanFieldVectorEnv"
    envs.reset(seed=0)
    steps = [envs.step(np.ones(8, dtype=int)) for _ in range(4)]
    assert [step[4]["time"][0] for step in steps] == [1, 2, 0, 1]
    assert [step[2].all() for step in steps] == [False, True, False, False]
    assert not steps[2][1].any()
    assert all(step[0] in envs.observation_space for step in steps)


def test_set_mean_field_changes_rewards_and_observations():
    env = gymnasium.make(RING, size=4, horizon=2, initial=[1, 0, 0, 0], noise=0)
    states = np.tile([0.1, 0.2, 0.3, 0.4], (1, 3, 1))
    before, _ = env.reset(seed=0)
    env.unwrapped.set_mean_field(states)
    after, _ = env.reset(seed=0)
    assert env.step(1)[1] == pytest.approx(1 - np.log(0.1))
    assert not np.array_equal(before, after)


def test_the_crowd_aware_observation_is_the_same_size_on_any_grid_and_shows_time():
    small, large = (gymnasium.make(RING, size=size, horizon=9, noise=0) for size in (10, 1000))
    assert small.observation_space == large.observation_space
    seen = [small.reset(seed=0)[0], *(small.step(1)[0] for _ in range(9))]
    assert len({observation.tobytes() for observation in seen}) == 10


def test_observations_are_the_same_without_the_cache(monkeypatch):
    def observe():
        return gymnasium.make_vec("mfg_envs/BeachBar2D-v0", num_envs=50).reset(seed=0)[0]

    cached = observe()
    monkeypatch.setattr(CrowdAware, "_CACHE_LIMIT", 0)
    np.testing.assert_array_equal(observe(), cached)


def test_rendering_shows_the_crowd_and_the_player():
    options = {"size": 4, "horizon": 2, "initial": [0, 0, 1, 0]}
    options["mean_field"] = np.tile([0.7, 0, 0.2, 0.1], (3, 1))
    text, picture = (gymnasium.make(RING, render_mode=m, **options) for m in ("ansi", "rgb_array"))
    text.reset()
    picture.reset()
    assert text.render() == "t=0/2\n|% @:|\n"
    cells = picture.render()[24, 16::32].tolist()
    assert cells[1:3] == [[255, 255, 255], [214, 39, 40]]
    assert sum(cells[0]) < sum(cells[3])


@pytest.mark.parametrize("action", [3, -1, 0.5, "left", None, [0, 1]])
def test_an_invalid_action_is_refused(action):
    env, envs = gymnasium.make(RING).unwrapped, gymnasium.make_vec(RING, num_envs=3)
    env.reset()
    envs.reset()
    with pytest.raises(ValueError, match="invalid action"):
        env.step(action)
    with pytest.raises(ValueError, match="invalid action"):
        envs.step([action] * 3)


def test_a_step_after_the_end_is_refused():
    env = gymnasium.make(RING, horizon=1)
    env.reset()
    env.step(0)
    with pytest.raises(gymnasium.error.ResetNeeded, match="call reset"):
        env.step(0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mean_field": np.ones((1, 3, 5)) / 5}, r"expected \(1, 3, 4\)"),
        ({"mean_field": np.full((1, 3, 4), np.nan)}, "NaN"),
        ({"mean_field": np.tile([2, -1, 0, 0], (1, 3, 1))}, "negative"),
        ({"mean_field": np.ones((1, 3, 4))}, "sum to one"),
        ({"population": 1}, "population must be"),
        ({"observation": "pixels"}, "crowd-aware, one-hot"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        gymnasium.make(RING, size=4, horizon=2, **options)


def test_states_alone_do_only_for_a_game_that_ignores_the_crowds_actions():
    def make(game):
        states = egta.evaluate(game, game.uniform_policy()).mean_field.states
        return gymnasium.make("mfg_envs/Game-v0", game=game, mean_field=states)

    assert make(sis.make()).action_space.n == 2
    with pytest.raises(ValueError, match="crowd's actions"):
        make(RandomGame(coupled=False))


@pytest.mark.parametrize("players", [None, 20_000])
def test_an_env_seeded_like_its_action_space_draws_other_numbers(players):
    options = {"size": 10, "horizon": 5}
    env = (
        gymnasium.make_vec(RING, players, **options) if players else gymnasium.make(RING, **options)
    )
    env.reset(seed=0)
    env.action_space.seed(0)
    assert env.unwrapped.np_random_seed == 0
    assert not set(env.np_random.random(50)) & set(env.action_space.np_random.random(50_000))
    if players:
        env.reset(seed=0)
        env.action_space.seed(0)
        returns = sum(env.step(env.action_space.sample())[1] for _ in range(5))
        exact = egta.evaluate(env.game, env.game.uniform_policy()).values[0]
        assert abs(returns.mean() - exact) < 4 * returns.std() / players**0.5


def test_what_the_batched_env_cannot_do_is_refused():
    envs = gymnasium.make_vec(RING, num_envs=3)
    envs.reset(options={"reset_mask": np.ones(3, dtype=bool)})
    envs.step(np.ones(3, dtype=int))
    with pytest.raises(ValueError, match="reset_mask must select them all"):
        envs.reset(options={"reset_mask": np.array([True, False, False])})
    assert envs.step(np.ones(3, dtype=int))[-1]["time"].tolist() == [2, 2, 2]
    with pytest.raises(ValueError, match="seed must be a whole number"):
        envs.reset(seed=[0, 1, 2])
    with pytest.raises(ValueError, match="cannot pick some players"):
        oracles.BatchedVecEnv(envs).env_method("set_mean_field", None, indices=[0])
    for env in (envs, gymnasium.make(RING)):
        with pytest.warns(UserWarning, match="ignores the options start"):
            env.reset(options={"start": 3})


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in GAMES),
        ("linear-quadratic", {"shock": 1}),
        ("beach-bar-1d", {"horizon": np.inf, "discount": 0.9}),
    ],
)
def test_a_pickled_env_goes_on_as_the_original_does(name, options):
    game = make_game(name, **{"horizon": 2} | options)
    for env in (
        gymnasium.make("mfg_envs/Game-v0", game=game),
        gymnasium.make_vec("mfg_envs/Game-v0", num_envs=3, game=game),
    ):
        env.reset(seed=0)
        action = env.action_space.sample()
        env.step(action)
        copy = pickle.loads(pickle.dumps(env))
        np.testing.assert_equal(copy.step(action), env.step(action))
