import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import egta
import mfg_envs
from egta.settings.objects import describe
from tests.support.helpers import TINY, RandomGame, dense, plain_value, random_policy, tiny
from tests.support.peer_values import REGRETS


@pytest.mark.parametrize(("name", "size", "horizon", "wave", "regret"), REGRETS)
def test_regret_matches_the_peers(name, size, horizon, wave, regret):
    game = mfg_envs.make_game(name, size=size, horizon=horizon)
    i, t, x, a = np.indices(game.policy_shape)
    odds = np.exp(wave * np.sin(1 + i + 2 * t + 3 * x + 5 * a + x * a))
    score = egta.evaluate(game, odds / odds.sum(axis=-1, keepdims=True))
    assert score.regret == pytest.approx(regret, abs=1e-9, rel=0)
    assert score.regrets.sum() == score.regret


@given(st.sampled_from([*TINY, True, False]), st.integers(0, 1000))
def test_values_and_the_forward_equation_match_plain_loops(kind, seed):
    game = tiny(kind) if kind in TINY else RandomGame(coupled=kind, seed=seed)
    policy = random_policy(game, seed)
    score = egta.evaluate(game, policy)
    states, occupancy = score.mean_field.states, score.mean_field.occupancy
    np.testing.assert_allclose(occupancy, states[:, :-1, :, None] * policy, atol=1e-14)
    for i in range(game.n_populations):
        assert score.values[i] == pytest.approx(plain_value(game, occupancy, policy[i], i))
        for t in range(game.horizon):
            moved = np.einsum("xa,xay->y", occupancy[i, t], dense(game, t, occupancy[:, t], i))
            np.testing.assert_allclose(states[i, t + 1], moved, atol=1e-14)


def test_parameters_reach_the_reward_and_the_dynamics():
    game = mfg_envs.make_game(
        "beach-bar-1d", size=4, horizon=2, bar=1, noise=0, crowd_aversion=2, move_cost=0.3,
        initial=[0, 0, 0, 1],
    )  # fmt: skip
    crowd = np.full((1, 4, 3), 1 / 12)
    expected = np.array([0.5, 1, 0.5, 0])[:, None] - [0.3, 0, 0.3] + 2 * np.log(4)
    np.testing.assert_allclose(game.reward(0, crowd, 0), expected)
    assert dense(game, 0, crowd, 0)[3].argmax(axis=1).tolist() == [2, 3, 0]
    assert game.initial.tolist() == [[0, 0, 0, 1]]


@pytest.mark.parametrize(
    ("geometry", "ends"), [("square", [0, 1, 3, 0, 0]), ("torus", [0, 1, 3, 6, 2])]
)
def test_chasing_takes_any_populations_and_geometry(geometry, ends):
    game = mfg_envs.make_game(
        "chasing", size=3, reward_matrix=[[0, 2], [-2, 0]], geometry=geometry, noise=0
    )
    assert game.initial.argmax(axis=1).tolist() == [0, 2]
    assert dense(game, 0, None, 0)[0].argmax(axis=1).tolist() == ends


def test_the_reward_derivative_matches_finite_differences():
    game = tiny("chasing")
    crowd, direction = np.random.default_rng(0).uniform(0.01, 0.03, (2, 3, 9, 5))
    step = 1e-7 * direction
    expected = (game.reward(0, crowd + step, 1) - game.reward(0, crowd - step, 1)) / 2e-7
    np.testing.assert_allclose(game.reward_derivative(0, crowd, 1, direction), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("beach", {}, "beach-bar-1d, beach-bar-2d, beach-bar-closing"),
        ("beach-bar-1d", {"size": 1}, "size must be"),
        ("beach-bar-1d", {"size": 2.5}, "whole number"),
        ("beach-bar-1d", {"horizon": 0}, "horizon must be"),
        ("beach-bar-1d", {"nosie": 0.1}, "Did you mean 'noise'"),
        ("beach-bar-1d", {"noise": 1.5}, "between 0 and 1"),
        ("beach-bar-1d", {"bar": 50}, "bar must be"),
        ("beach-bar-1d", {"initial": [0.5, 0.5]}, "shape"),
        ("beach-bar-2d", {"size": 10**6}, "GB of memory"),
        ("chasing", {"reward_matrix": [[0, 1]]}, "square"),
        ("nowhere:make", {}, "cannot load"),
        ("builtins:object", {}, "must return"),
    ],
)
def test_bad_games_are_refused(name, options, message):
    with pytest.raises(ValueError, match=message):
        mfg_envs.make_game(name, **options)


@pytest.mark.parametrize(
    ("value", "message"),
    [(np.nan, "NaN"), (-0.1, "negative mass"), (0.9, "sum to one")],
)
def test_a_bad_policy_entry_is_located(value, message):
    game = tiny("beach-bar-1d")
    policy = game.uniform_policy()
    policy[0, 2, 3, 1] = value
    with pytest.raises(ValueError, match=f"{message}.*time 2, state 3"):
        egta.evaluate(game, policy)


def test_a_policy_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match=r"expected \(1, 4, 6, 3\)"):
        egta.evaluate(tiny("beach-bar-1d"), np.ones((2, 2)))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("method", [egta.solve, egta.fictitious_play, egta.mirror_descent])
def test_returns_that_overflow_are_an_error_and_never_nan(method):
    game = RandomGame(coupled=False)
    game.base[:] = 1e308
    for huge in (game, mfg_envs.make_game("beach-bar-1d", crowd_aversion=1e308)):
        with pytest.raises(ValueError, match="rewards overflow"):
            method(huge)


def test_validating_a_games_options_stores_nothing_on_it():
    assert not hasattr(mfg_envs.make_game("linear-quadratic"), "_options")
    described = describe(egta.make_simulator("sampled", players=40))
    assert described["players"] == 40
