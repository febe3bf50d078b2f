"""Common noise in tabular games, against brute force on tiny trees."""

import itertools

import gymnasium
import numpy as np
import pytest

import egta
import mfg_envs
from mfg_envs.kinds import read_game
from tests.support.helpers import RandomGame, cli, dense, random_policy

# Scenario 0 is told apart at time 1, and the two others at time 2.
LABELS = ["aaa", "abb", "abc"]
CHANCES = [0.2, 0.3, 0.5]
BLOCKS = [[0, 0, 0], [0, 1, 1], [0, 1, 2]]  # by time, and then by scenario


def forked(coupled):
    """Three games whose rewards always differ, and whose moves differ as early as they may."""
    games = [
        RandomGame(
            coupled, seed, states=2, populations=1, discount=0.9, final_reward=final_reward(seed)
        )
        for seed in range(3)
    ]
    for game in games[1:]:
        game.initial = games[0].initial
    games[2].moves[:, :, 0] = games[1].moves[:, :, 0]
    return games


def final_reward(seed):
    return lambda states, i: np.array([seed, 1]) * states[i]


def brute_force(games, policy):
    """The value, regret and states of `policy`, from the scenarios' own functions alone."""

    def play(s, own_policy, crowds=None):
        game, here, total, seen = games[s], games[s].initial[0], 0.0, []
        for t in range(3):
            acting = here[:, None] * own_policy[t].reshape(3, 2, 2)[BLOCKS[t][s]]
            seen.append(acting[None])
            crowd = (crowds or seen)[t]
            total += 0.9**t * (acting * game.reward(t, crowd, 0)).sum()
            here = np.einsum("xa,xay->y", acting, dense(game, t, crowd, 0))
        seen.append(here[None])
        return total + 0.9**3 * here @ final_reward(s)((crowds or seen)[3], 0), seen

    values, crowds = zip(*(play(s, policy) for s in range(3)), strict=True)
    known = [(t, 2 * block + x) for t in range(3) for block in set(BLOCKS[t]) for x in (0, 1)]
    best = -np.inf
    for actions in itertools.product(range(2), repeat=len(known)):
        pure = np.zeros((3, 6, 2))
        pure[*np.transpose(known), actions] = 1
        best = max(best, np.dot(CHANCES, [play(s, pure, crowds[s])[0] for s in range(3)]))
    return np.dot(CHANCES, values), best - np.dot(CHANCES, values), [path[3] for path in crowds]


@pytest.mark.parametrize("coupled", [False, True])
def test_regret_is_that_of_the_best_policy_that_cannot_see_the_future(coupled):
    games = forked(coupled)
    game = mfg_envs.ScenarioGame(games, CHANCES, LABELS)
    policy = random_policy(game)
    value, regret, last = brute_force(games, policy[0])
    score = egta.evaluate(game, policy)
    assert (score.values[0], score.regret) == pytest.approx((value, regret), abs=1e-12)
    assert game.split(score.mean_field)[:, :, -1] == pytest.approx(np.array(last))
    assert (read_game(game).fixed_kernels is None) == coupled
    assert egta.solve(game, iterations=10).regret < regret / 20


def test_the_separable_form_and_sparse_moves_are_kept_and_right():
    game = mfg_envs.make_game("beach-bar-closing", size=30, horizon=5, probability=0.3)
    checked = read_game(game)
    mean_field = egta.evaluate(game, random_policy(game)).mean_field
    plain = [game.reward(t, mean_field.occupancy[:, t], 0) for t in range(5)]
    is_live = mean_field.states[0, :-1] > 0
    assert checked.parts is not None
    assert checked.rewards(mean_field)[0][is_live] == pytest.approx(np.array(plain)[is_live])
    assert checked.fixed_kernels[0][0].matrix.nnz <= 60 * 3 * 3


@pytest.mark.parametrize("probability", [0, 1])
def test_a_certain_scenario_is_its_own_game(probability):
    game = mfg_envs.make_game("beach-bar-closing", size=6, horizon=4, probability=probability)
    alone = read_game(game).scenario_games[probability]
    scores = [egta.evaluate(one, one.uniform_policy()) for one in (game, alone)]
    assert scores[0].regret == pytest.approx(scores[1].regret)
    assert np.isfinite(game.split(egta.solve(game, iterations=3).mean_field)).all()


def test_an_observation_shows_expected_rewards():
    """Two equally likely bars that cancel out look like no bar, until one is revealed."""

    class Tilted(mfg_envs.GridGame):
        def __init__(self, tilt):
            super().__init__(mfg_envs.Grid.ring(12), horizon=6, move_cost=0.1)
            self.tilt = tilt

        def state_reward(self, t, states):
            return self.tilt * (t >= 2) * np.cos(np.arange(12) * np.pi / 6)

    game = mfg_envs.ScenarioGame([Tilted(1), Tilted(-1)], revealed=2)
    envs = gymnasium.make_vec("mfg_envs/Game-v0", num_envs=200, game=game)
    envs.reset(seed=0)
    before, *_, info = envs.step(np.ones(200, dtype=int))
    assert info["state"].max() < 12
    assert np.ptp(before, axis=0).max() < 1e-6
    after, *_, info = envs.step(np.ones(200, dtype=int))
    assert 60 < (info["state"] >= 12).sum() < 140
    assert np.ptp(after[info["state"] < 12], axis=0).max() > 1


def test_a_scenario_that_is_not_yet_known_acts_and_starts_as_the_first_that_is_like_it():
    game = mfg_envs.ScenarioGame(forked(False), CHANCES, LABELS)
    result = egta.solve(game, iterations=5)
    by_block = result.policy[0, 1].reshape(3, 2, 2)
    assert np.array_equal(by_block[2], by_block[1])
    informed = mfg_envs.ScenarioGame(forked(False), CHANCES, revealed=0)
    warm = egta.solve(informed, start=result, iterations=0)
    assert warm.history[0]["values"] == pytest.approx(result.history[-1]["values"])


def test_masks_may_differ_once_the_scenario_is_known():
    allowed = np.ones((3, 3, 2), dtype=bool)
    allowed[2, :, 1] = False
    games = [RandomGame(False), RandomGame(False, allowed=allowed)]
    result = egta.solve(mfg_envs.ScenarioGame(games, revealed=2), iterations=3)
    assert not result.policy[:, 2, 3:, 1].any()
    assert result.policy[:, 2, :3, 1].any()
    with pytest.raises(egta.InputError, match="told apart at time 2, but they allow different"):
        mfg_envs.ScenarioGame(games, revealed=3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: [forked(False), None, 2], "told apart at time 1, but their moves at time 0"),
        (lambda: [[RandomGame(False), RandomGame(False, 1)], None, 1], "initial distributions"),
        (lambda: [[RandomGame(False), RandomGame(False, horizon=2)]], "scenario 1 differs"),
        (lambda: [forked(False), [0.5, 0.5, 0.5]], "probabilities must sum to one"),
        (lambda: [forked(False), None, [[0, 1]]], "for 3 scenarios and 3 times"),
        (lambda: [forked(False), None, 4], "revealed must be between 0 and 3"),
        (lambda: [RandomGame(False)], "a list of tabular games"),
    ],
)
def test_scenarios_that_do_not_fit_are_refused(make, message):
    with pytest.raises(egta.InputError, match=message):
        mfg_envs.check_game(mfg_envs.ScenarioGame(*make()))


@pytest.mark.usefixtures("no_figure_files")
def test_the_whole_job_runs_and_is_drawn_by_scenario(tmp_path):
    line = "--game beach-bar-closing --size 8 --horizon 6 --set oracle.steps=2000"
    flags = line.split()
    assert cli("train", *flags, "--iterations", 1, "--out", tmp_path) == 0
    assert cli("resume", tmp_path, "--iterations", 2) == 0
    result = egta.load_run(tmp_path)
    titles = [axes.get_title() for axes in egta.plot(result, "crowd").axes if axes.images]
    assert titles == ["stays open", "closes"]
    stays, closes = (line.get_ydata() for line in egta.plot(result, "outcomes").axes[0].lines)
    assert stays[:4] == pytest.approx(closes[:4])
    assert result.outcomes["mean distance to the bar"] == pytest.approx((stays + closes) / 2)
    assert cli("export", tmp_path) == 0
    assert len((tmp_path / "tables/distribution.csv").read_text().splitlines()) == 1 + 2 * 7 * 8
    assert cli("players", tmp_path) == 2
