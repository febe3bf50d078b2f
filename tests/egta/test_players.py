import csv

import pytest

import egta
import mfg_envs
import oracles
from egta.empirical.base import expand
from examples import sis
from tests.support.helpers import QUICK, RandomGame, cli
from tests.support.tabular_games import enumerated_values


@pytest.mark.parametrize(
    ("game", "players"),
    [
        (mfg_envs.make_game("beach-bar-1d", size=3, horizon=3, noise=0.3), 3),
        (
            mfg_envs.make_game(
                "chasing",
                size=2,
                horizon=2,
                noise=0,
                move_cost=0.1,
                reward_matrix=[[1, 2], [-2, 0]],
            ),
            2,
        ),
        (RandomGame(coupled=True, states=2), 1),
        (sis.make(horizon=4), 3),
        (RandomGame(coupled=False, states=2, populations=1), 1),
    ],
)
def test_the_estimate_agrees_with_exact_enumeration(game, players):
    result = egta.solve(game, solver="regularized-rd", iterations=2, loop="paper")
    exact = 0.0
    for i, strategies in enumerate(result._run_data.load_strategies()):
        reply = oracles.make_oracle("exact").best_response(game, result.mean_field, i).policy
        plans = [result.policy[i], reply, *(expand(s, game.n_actions) for s in strategies)]
        values = enumerated_values(game, result.policy, players, i, plans)
        exact += max(values[1:]) - values[0]
    estimate = egta.finite_player_regret(result, players, episodes=1500)
    margin = estimate.high - estimate.gain
    assert abs(estimate.gain - exact) <= 1.7 * margin + 1e-12
    assert 1.7 * margin < abs(exact - result.regret)  # so the finite crowd's effect shows
    assert estimate.gain - estimate.low == pytest.approx(margin)


@pytest.mark.parametrize("game", [mfg_envs.make_game("chasing"), RandomGame(coupled=True)])
def test_with_very_many_players_the_gain_is_the_mean_field_regret(game):
    result = egta.fictitious_play(game, iterations=3)
    estimate = egta.finite_player_regret(result, 10**9, episodes=20)
    assert estimate.gain == pytest.approx(result.regret, rel=1e-3)


@pytest.mark.usefixtures("no_reports")
def test_the_command_writes_a_table_and_a_figure(tmp_path):
    assert cli("train", *QUICK, "--iterations", 4, "--out", tmp_path) == 0
    assert cli("players", tmp_path, "--episodes", 50) == 0
    table = list(csv.DictReader((tmp_path / "finite-players.csv").read_text().splitlines()))
    assert (table[0]["players"], table[-1]["players"]) == ("10", "10000")
    game = mfg_envs.make_game("beach-bar-1d", size=8, horizon=5)
    in_memory = egta.solve(game, solver="regularized-rd", iterations=4)
    assert float(table[0]["gain"]) == pytest.approx(
        egta.finite_player_regret(in_memory, 10, episodes=50).gain
    )
    assert (tmp_path / "finite-players.pdf").read_bytes().startswith(b"%PDF")
    assert cli("players", tmp_path, "--players", 0) == 2
