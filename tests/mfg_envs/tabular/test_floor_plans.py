import numpy as np
import pytest

import egta
import mfg_envs
from tests.support.helpers import dense

PLAN = "B#S\n.#.\n...\n"


def bar(plan, **options):
    return mfg_envs.make_game("beach-bar-2d", map=plan, horizon=3, **options)


def appeal(game):
    return game.reward(0, np.full((1, game.n_states, 5), 0.2), 0)[:, 0]


def test_distance_goes_round_walls_and_moves_stop_at_them():
    game = bar(PLAN, noise=0)
    floor, distance = [0, 3, 6, 7, 8, 5, 2], np.arange(7)
    np.testing.assert_allclose(appeal(game)[floor], 1 - distance / 6, atol=1e-12)
    assert dense(game, 0, None, 0)[2].argmax(axis=1).tolist() == [2, 2, 5, 2, 2]
    assert game.initial[0].tolist() == [0, 0, 1, 0, 0, 0, 0, 0, 0]


def test_an_open_map_on_a_torus_is_the_plain_game():
    games = (
        bar("B..\n...\n...", geometry="torus"),
        mfg_envs.make_game("beach-bar-2d", size=3, horizon=3),
    )
    mapped, plain = (egta.evaluate(game, game.uniform_policy()).regret for game in games)
    assert mapped == plain


@pytest.mark.parametrize("name", ["beach-bar-2d", "chasing"])
def test_four_rooms_is_solved_with_nobody_in_a_wall(name):
    game = mfg_envs.make_game(name, map="four-rooms", horizon=6)
    result = egta.solve(game, solver="newton", iterations=25)
    assert result.regret < 0.2 * result.history[0]["regret"]
    assert not result.mean_field.states[:, :, [5, 16, 55, 56]].any()


def test_digits_are_each_populations_start():
    game = mfg_envs.make_game("chasing", map="1.2\nSS.")
    assert game.initial.tolist() == [[1, 0, 0, 0, 0, 0], [0, 0, 1, 0, 0, 0], [0, 0, 0, 0.5, 0.5, 0]]


@pytest.mark.parametrize(
    "data",
    [
        PLAN.encode("utf-8-sig"),
        PLAN.encode("utf-16"),
        PLAN.encode("utf-16-be"),
        PLAN.replace("\n", "\r\n").encode(),
        PLAN.replace("\n", "\r").encode(),
        PLAN.lower().encode(),
        PLAN.strip().encode(),
        ("\n" + PLAN.replace("\n", " \t\n") + "\n\n").encode(),
    ],
)
def test_a_map_reads_the_same_however_it_was_saved(tmp_path, data):
    (tmp_path / "plan.txt").write_bytes(data)
    game = bar(tmp_path / "plan.txt")
    assert appeal(game).tolist() == appeal(bar(PLAN)).tolist()
    assert game.initial.tolist() == bar(PLAN).initial.tolist()


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        ("B..\n..\n", "line 2, column 3: ragged"),
        ("\nB..\n.x.\n", "line 3, column 2: unknown character 'x'"),
        ("B#.\n.#.\n", "line 1, column 3: no path"),
        ("B.2\n", "line 1, column 3: the game has 1 population"),
        ("...\n", "no bar"),
        ("\n\n", "empty"),
        ("missing.txt", "cannot read missing.txt"),
    ],
)
def test_a_bad_map_is_located(plan, message):
    with pytest.raises(ValueError, match=message):
        bar(plan)
