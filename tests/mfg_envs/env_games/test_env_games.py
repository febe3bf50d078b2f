import gymnasium
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.env_checker import check_env as check_for_sb3

import egta
import mfg_envs
import oracles
from examples import lake, pendulums
from mfg_envs import EnvGame, InputError
from tests.support.env_games import SPACES, Roads, Signal, roads, unjudged


def env_of(game, **options):
    return gymnasium.make("mfg_envs/Game-v0", game=game, **options)


def uniform_play(game, players):
    return egta.rollout(egta.solve(game, iterations=0, **unjudged(64)), players)


@pytest.mark.filterwarnings("ignore::UserWarning")  # their advice on the user's spaces
@pytest.mark.parametrize("name", [*SPACES, "lake", "pendulums"])
def test_the_frozen_game_passes_both_checkers(name):
    shipped = {"lake": lake.make, "pendulums": pendulums.make}
    game = (
        shipped[name]() if name in shipped else EnvGame(lambda: Signal(SPACES[name]()), horizon=3)
    )
    env = env_of(game)
    assert isinstance(env, gymnasium.Wrapper)
    check_env(env, skip_render_check=True)
    check_for_sb3(env)


def test_the_frozen_game_is_the_users_env_with_the_time_and_the_games_reward():
    game = lake.make(cost=0.5)
    played = uniform_play(game, 500)
    env = env_of(game, mean_field=played, render_mode="ansi")
    bare = gymnasium.make("FrozenLake-v1", render_mode="ansi")
    for seed in range(5):
        (seen, _), (cell, _) = env.reset(seed=seed), bare.reset(seed=seed)
        for t in range(30):
            assert (seen["observation"], env.render()) == (cell, bare.render())
            assert seen["time"][0] == pytest.approx(2 * t / 30 - 1)
            is_here = (played.states[0, t] @ [1, 4] == cell) & played.playing[0, t]
            seen, reward, has_ended, is_cut, info = env.step(3 - t % 3)
            cell, paid, is_over, _, bare_info = bare.step(3 - t % 3)
            assert reward == pytest.approx(paid - 0.5 * is_here.mean())
            assert (has_ended, is_cut, info) == (is_over or t == 29, False, bare_info)
            if has_ended:
                break
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(0)


def test_a_flat_box_gets_the_time_appended_and_the_horizon_is_the_envs():
    env = env_of(EnvGame("CartPole-v1"))
    seen, _ = env.reset(seed=3)
    assert np.array_equal(seen[:4], gymnasium.make("CartPole-v1").reset(seed=3)[0])
    assert (seen[4], env.get_wrapper_attr("game").horizon) == (-1, 500)


def test_the_batched_env_steps_as_gymnasiums_own_vector_env_does():
    make = dict(id="mfg_envs/Game-v0", num_envs=6, game=lake.make(horizon=8))  # noqa: C408
    ours, theirs = gymnasium.make_vec(**make), gymnasium.make_vec(**make, vectorization_mode="sync")
    np.testing.assert_equal(ours.reset(seed=1), theirs.reset(seed=1))
    for actions in np.random.default_rng(0).integers(4, size=(30, 6)):
        np.testing.assert_equal(ours.step(actions)[:4], theirs.step(actions)[:4])


def test_sb3s_adapter_reports_each_episode_when_it_ends():
    envs = oracles.BatchedVecEnv(gymnasium.make_vec("mfg_envs/Game-v0", num_envs=2, game=roads(0)))
    envs.reset()
    episodes = [[info.get("episode") for info in envs.step(np.arange(2))[3]] for _ in range(2)]
    assert episodes == [[{"r": 1, "l": 1}, None], [{"r": 1, "l": 1}, {"r": 0.6, "l": 2}]]


def test_the_crowd_has_only_those_who_are_still_playing():
    played = uniform_play(lake.make(horizon=90), 300)
    assert played.playing.shape == (1, 91, 300)
    assert not played.rewards[~played.playing[:, :-1]].any()
    share = played.playing[0, 5].mean()
    crowd = played.crowd(5)
    assert 0 < share < 1
    assert crowd.weights[0].sum() == pytest.approx(share)
    assert crowd.mean(0) == pytest.approx(played.states[0, 5, played.playing[0, 5]].mean(axis=0))
    line = np.linspace(-2, 5, 701)
    assert crowd.density(line, 0.2, coordinates=[0]).sum() / 100 == pytest.approx(share, rel=0.01)
    nobody = played.crowd(89)
    assert not len(nobody.weights[0])
    assert nobody.density(line, 0.2, coordinates=[0]) == pytest.approx(0)
    assert not nobody.mean(0).any()


def test_images_are_not_kept_for_the_mean_field():
    game = EnvGame(lambda: Signal(SPACES["large image"]()), horizon=3)
    assert uniform_play(game, 10).states.shape == (1, 4, 10, 1)


class Unseeded(Roads):
    def step(self, action):
        return 0, np.random.default_rng().random(), False, False, {}


SHARED = Roads()


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        (Unseeded, {}, "ignores its seed"),
        (lambda: SHARED, {}, "same env at every call"),
        (lambda: gymnasium.Wrapper(SHARED), {}, "same env at every call"),
        (SHARED, {}, "an env of their own"),
        ("FrozenLak-v1", {}, "cannot make the env"),
        (Roads, {"reward": lambda *_: None}, "returns None"),
        (
            "Pendulum-v1",
            {"before_step": lambda env, *_: setattr(env, "g", 5)},
            r"env\.unwrapped\.g",
        ),
        (
            "Pendulum-v1",
            {"before_step": lambda env, t, *_: t and setattr(env.unwrapped, "g", 5)},
            "anew at every step",
        ),
        (Roads, {"horizon": None}, "give the game a horizon"),
        (lambda: Signal(spaces.Dict(mission=spaces.Text(5))), {}, r"cannot take .*mission"),
        (lambda: Signal(spaces.Discrete(2), spaces.Text(5)), {}, "action_space must be"),
        (Roads, {"features": lambda env, seen: [0] * (1 + seen)}, "always give 1 numbers"),
        (Roads, {"features": lambda env, seen: [np.nan if seen else 0]}, "NaN"),
        (Roads, {"reward": lambda t, x, a, r, *_: r - a.mean()}, "other rows of its batch"),
        (Roads, {"reward": lambda t, x, a, r, *_: r[:, None]}, "has shape"),
        (
            lambda: Signal(spaces.Box(0, 255, (84, 84, 3), np.uint8)),
            {"reward": max},
            "Give features",
        ),
    ],
)
def test_a_faulty_game_is_refused_before_any_training(env, options, message):
    with pytest.raises(InputError, match=message):
        egta.solve(EnvGame(env, **{"horizon": 2} | options))


def test_an_oracle_that_needs_more_than_steps_is_refused():
    with pytest.raises(InputError, match="ppo"):
        egta.solve(roads(), oracle="exact")


def test_another_games_mean_field_and_options_are_refused():
    with pytest.raises(InputError, match="horizon"):
        env_of(roads(), mean_field=uniform_play(lake.make(), 10))
    with pytest.raises(InputError, match="takes no observation"):
        env_of(roads(), observation="one-hot")
    with pytest.raises(InputError, match="particle game's mean field"):
        env_of(mfg_envs.make_game("linear-quadratic"), mean_field=uniform_play(roads(), 10))


@pytest.mark.parametrize("mask", [[0, 2], [True] * 4, [[True] * 3] * 2])
def test_a_reset_mask_needs_an_entry_for_each_player(mask):
    envs = gymnasium.make_vec("mfg_envs/Game-v0", 3, game=roads())
    envs.reset(seed=0)
    envs.reset(options={"reset_mask": np.array([True, False, True])})
    with pytest.raises(InputError, match="reset_mask has shape"):
        envs.reset(options={"reset_mask": np.array(mask)})
