import numpy as np
import pytest

import egta
import mfg_envs
import oracles
from tests.support.helpers import RandomGame, tiny
from tests.support.peer_values import EQUILIBRIUM_VALUES
from tests.support.tabular_games import Queues


def test_fictitious_play_averages_the_uniform_policy_and_its_replies():
    game = tiny("chasing")
    fields = [egta.evaluate(game, game.uniform_policy()).mean_field]
    for k in range(3):
        crowd = egta.fictitious_play(game, iterations=k).mean_field
        replies = [
            oracles.make_oracle("exact").best_response(game, crowd, i).policy for i in range(3)
        ]
        fields.append(egta.evaluate(game, replies).mean_field)
    expected = np.mean([field.states for field in fields], axis=0)
    np.testing.assert_allclose(egta.fictitious_play(game, iterations=3).mean_field.states, expected)


def test_mirror_descent_follows_its_closed_form():
    # In one step with reward appeal - log(share), the logits are (1 - (1 - rate)^k) * appeal.
    odds = np.exp((1 - 0.7**5) * Queues.appeal)
    result = egta.mirror_descent(Queues(), iterations=5, learning_rate=0.3)
    np.testing.assert_allclose(result.policy[0, 0, 0], odds / odds.sum())


@pytest.mark.parametrize("method", [egta.fictitious_play, egta.mirror_descent])
@pytest.mark.parametrize("game", [tiny("beach-bar-2d"), RandomGame(False), RandomGame(True)])
def test_baselines_stop_at_the_tolerance_with_the_true_regret(method, game):
    result = method(game, iterations=2000, tolerance=0.02)
    assert result.regret <= 0.02 < result.history[-2]["regret"]
    assert result.regret == pytest.approx(egta.evaluate(game, result.policy).regret, abs=1e-10)


@pytest.mark.parametrize(("name", "size", "horizon", "value"), EQUILIBRIUM_VALUES)
def test_the_reference_matches_a_separate_solve(name, size, horizon, value):
    game = mfg_envs.make_game(name, size=size, horizon=horizon)
    result = egta.reference_equilibrium(game)
    score = egta.evaluate(game, result.policy)
    assert max(result.regret, score.regret) <= 1e-8
    assert score.values[0] == pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize(
    "game",
    [
        mfg_envs.make_game("chasing"),
        mfg_envs.make_game("beach-bar-2d", map="four-rooms", horizon=12),
        mfg_envs.make_game("beach-bar-1d", size=9, horizon=6, noise=0, crowd_aversion=0),
        mfg_envs.make_game("beach-bar-1d", horizon=1),
        RandomGame(coupled=False),
    ],
)
def test_the_reference_handles_unreachable_states_and_custom_games(game):
    assert egta.evaluate(game, egta.reference_equilibrium(game).policy).regret <= 1e-8


def test_the_reference_refuses_what_it_cannot_handle():
    with pytest.raises(ValueError, match="too large"):
        egta.reference_equilibrium(mfg_envs.make_game("beach-bar-2d", size=100, horizon=50))

    class NoEquilibrium(Queues):
        def reward(self, t, crowd, population):
            return np.array([[np.sign(0.3 - crowd[0, 0, 0] + 1e-99), 0, 0, 0]]) - 0.5 * (
                crowd[0] > 0.3
            )

    with pytest.raises(ValueError, match="got no lower than regret"):
        egta.reference_equilibrium(NoEquilibrium())
