"""The outcomes and pictures of an `EnvGame` whose players finish before the horizon."""

import csv

import numpy as np
import pytest
from matplotlib.quiver import Quiver

import egta
import mfg_envs
import oracles
from egta.reports.tables import headline_numbers, headline_ranges
from mfg_envs.core.layout import mean_field_image
from tests.support.env_games import Constant
from tests.support.helpers import events

STEPS = 13  # up, eleven to the right, and down
COLUMNS = [0, *range(12)]


class AlongTheCliff(Constant):
    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        row, column = np.divmod(observation["observation"].ravel(), 12)
        return np.select([column == 11, row == 3], [2, 0], 1), None


class Scripted(oracles.Responder):
    def respond(self, request):
        return oracles.Reply(AlongTheCliff(0))


def cliff(**more):
    return mfg_envs.EnvGame(
        "CliffWalking-v1",
        horizon=20,
        features=lambda env, cell: [cell % 12, cell // 12],
        state_names=["column", "row"],
        **more,
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cliff")
    simulator = {"players": 16, "planner": False}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("egta.reports.page._pictures", lambda *_: "")
        egta.train(folder, game=cliff(), oracle=Scripted(), simulator=simulator, iterations=2)
    return folder


pytestmark = pytest.mark.xdist_group("cliff")


def test_a_mean_of_nobody_enters_no_average(folder, tmp_path):
    result = egta.load_run(folder)
    expected = [*COLUMNS, *[np.nan] * 7]
    assert result.outcomes["mean column"] == pytest.approx(expected, nan_ok=True)
    assert headline_numbers(result)["mean column"] == pytest.approx(np.mean(COLUMNS))
    assert dict(headline_ranges(result))["mean column"][1] == pytest.approx(np.mean(COLUMNS))
    with pytest.warns(UserWarning, match="span only"):
        low, high = result.outcome_ranges["mean row"][:, STEPS:]
    assert (low == high).all()  # only the uniform policy plays so long
    assert np.isnan(result._run_data.profile.samples()[0].quantiles(0, [0.5])[0, STEPS:]).all()
    logged = events(folder)
    assert logged.Scalars("outcomes/mean column")[-1].value == pytest.approx(np.mean(COLUMNS))
    assert len(logged.Scalars("outcomes_over_time_at_iteration_2/mean column")) == STEPS
    with (egta.export(result, tmp_path) / "outcomes.csv").open() as file:
        cells = [row["value"] for row in csv.DictReader(file) if row["outcome"] == "mean column"]
    assert cells[STEPS:] == [""] * 7


def test_a_games_own_mean_of_nobody_enters_no_average(tmp_path, monkeypatch):
    monkeypatch.setattr("egta.reports.page._pictures", lambda *_: "")
    game = cliff(outcomes=lambda t, crowd: {"x": crowd.mean()[0], "n": crowd.weights[0].sum()})
    settings = {"oracle": Scripted(), "simulator": {"players": 16, "planner": False}}
    for iterations in (1, 2):
        result = egta.train(tmp_path, game=game, iterations=iterations, **settings)
    assert headline_numbers(result)["x"] == pytest.approx(np.mean(COLUMNS))
    assert headline_numbers(result)["n"] == pytest.approx(STEPS / 20)


def test_a_grid_is_drawn_from_its_first_row_down_while_players_play(folder):
    result = egta.load_run(folder)
    maps = [axes for axes in egta.plot(result, "crowd").axes if axes.images]
    assert maps[-1].get_title() == f"t = {STEPS - 1}"
    assert all(axes.yaxis_inverted() for axes in maps)
    layout = result._run_data.profile.layout
    image = mean_field_image(layout, layout.shares(result.mean_field))
    assert image[2, 2, 0] == 255 > image[-3, 2, 0]  # the start is at the bottom left
    assert image[2, -3, 0] < 255  # and the last snapshot has players


def test_the_policy_is_arrows_on_the_map(folder):
    first = egta.plot(folder, "policy").axes[0]
    (arrows,) = (each for each in first.collections if isinstance(each, Quiver))
    drawn = np.column_stack([arrows.X, arrows.Y, np.sign(arrows.U), np.sign(arrows.V)])
    expected = [[0, 2, 1, 0], [1, 2, 1, 0], [2, 2, 1, 0], [0, 3, 0, -1]]
    assert drawn[~arrows.Umask].tolist() == expected
