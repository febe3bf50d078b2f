import csv
import functools
import itertools
import math
from collections import defaultdict

import numpy as np
import pytest

import egta
import mfg_envs
import oracles
from egta.empirical.strategy import expand
from examples import sis
from tests.helpers import QUICK, RandomGame, cli, dense


def met(game, players, population, t, places):
    """The rewards and moves among players at `places`, which are the same whatever the plan."""
    crowd = np.zeros((game.n_populations, game.n_states, game.n_actions))
    np.add.at(crowd, tuple(zip(*places, strict=True)), 1 / players)
    tables = [dense(game, t, crowd, i) for i in range(game.n_populations)]
    return game.reward(t, crowd, population), tables


def enumerated_values(game, policy, players, population, plans, discount=1, final=None):
    """The exact value of each of `plans` for one player, over every joint state and action."""
    meet = functools.cache(functools.partial(met, game, players, population))
    return [
        enumerated_value(game, policy, players, population, own, discount, final, meet)
        for own in plans
    ]


def enumerated_value(game, policy, players, population, own, discount, final, meet):
    everyone = [i for i in range(game.n_populations) for _ in range(players)]
    me, total = everyone.index(population), 0.0
    plans = [own if k == me else policy[i] for k, i in enumerate(everyone)]

    def joint(distributions):
        for outcome in itertools.product(*(np.flatnonzero(d) for d in distributions)):
            yield outcome, math.prod(d[x] for d, x in zip(distributions, outcome, strict=True))

    chances = dict(joint(game.initial[everyone]))
    for t in range(game.horizon):
        following = defaultdict(float)
        for states, p in chances.items():
            for actions, q in joint([plan[t, x] for plan, x in zip(plans, states, strict=True)]):
                places = tuple(sorted(zip(everyone, states, actions, strict=True)))
                rewards, tables = meet(t, places)
                total += discount**t * p * q * rewards[states[me], actions[me]]
                if t == game.horizon - 1 and not final:
                    continue
                moves = zip(everyone, states, actions, strict=True)
                for reached, r in joint([tables[i][x, a] for i, x, a in moves]):
                    following[reached] += p * q * r
        chances = following
    for states, p in chances.items() if final else ():
        crowd = np.zeros((game.n_populations, game.n_states))
        np.add.at(crowd, (everyone, states), 1 / players)
        total += discount**game.horizon * p * final(crowd, population)[states[me]]
    return total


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
    for i, strategies in enumerate(result._origin.load_strategies()):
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
