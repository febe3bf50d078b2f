"""Outcomes, the figures that suit a model, comparisons of options, and exported tables."""

import csv
import re

import numpy as np
import pytest

import egta
import mfg_envs
import oracles
from examples import sis
from examples.aiyagari import Aiyagari
from examples.braess import Braess
from examples.savings import Savings
from tests.support.helpers import RandomGame, cli, events, tiny
from tests.support.particle_games import walk
from tests.support.planning import planned


def table(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def savings():
    return planned(Savings(horizon=4))


@pytest.mark.usefixtures("no_reports")
def test_outcomes_are_stored_and_logged(tmp_path):
    result = egta.train(tmp_path, game="examples.sis:make", horizon=5, oracle="exact", iterations=3)
    infected = result.mean_field.states[0, :-1, sis.INFECTED]
    assert egta.load_run(tmp_path).outcomes["share infected"] == pytest.approx(infected)
    logged = events(tmp_path)
    assert logged.Scalars("outcomes/share infected")[-1].value == pytest.approx(infected.mean())
    over_time = logged.Scalars("outcomes_over_time_at_iteration_3/share infected")
    assert [event.value for event in over_time] == pytest.approx(infected)


@pytest.mark.xdist_group("savings")
def test_outcomes_get_the_crowd_and_not_its_summary(savings):
    capital = savings.mean_field.states[0, :-1, :, 0].mean(axis=1)
    assert savings.outcomes["interest rate"] == pytest.approx(
        0.33 * (capital / 0.55) ** -0.67 - 0.05
    )


def test_a_game_without_outcomes_gets_means_or_shares():
    result = planned(walk(state_names=["x"], action_names=["push"]), 0)
    assert list(result.outcomes) == ["mean x", "mean push"]
    assert result.outcomes["mean push"] == pytest.approx(result.mean_field.actions.mean((0, 2, 3)))
    result = egta.solve(RandomGame(False, populations=1, state_names=list("abc")), iterations=1)
    assert result.outcomes["share in b"] == pytest.approx(result.mean_field.states[0, :-1, 1])


@pytest.mark.parametrize(
    ("outcomes", "message"),
    [
        (lambda t, crowd: [1], "must give a dict"),
        (lambda t, crowd: {"a": [1, 2]}, "'a' at time 0 must be one number"),
        (lambda t, crowd: {"a": np.inf if t else 0}, "'a' at time 1 is NaN or infinite"),
        (lambda t, crowd: {str(t): 0}, "only one of the times"),
    ],
)
def test_bad_outcomes_are_refused_before_a_solve(outcomes, message):
    for game in (walk(outcomes=outcomes), RandomGame(False, outcomes=outcomes)):
        with pytest.raises(egta.InputError, match=message):
            egta.solve(game, oracle=NeverCalled())


class NeverCalled(oracles.Responder):
    def respond(self, request):
        pytest.fail("the solve began")


@pytest.mark.xdist_group("savings")
def test_the_policy_is_the_action_with_a_line_for_each_income(savings):
    figure = egta.plot(savings, "policy")
    first = figure.axes[0]
    assert (first.get_xlabel(), first.get_ylabel()) == ("assets", "share consumed")
    assert [t.get_text() for t in figure.legends[0].get_texts()] == ["income = 0.1", "income = 1"]
    assets, shares = first.lines[1].get_data()
    asked = savings.act(0, np.column_stack([assets, np.ones(len(assets))]).repeat(500, axis=0))
    assert shares == pytest.approx(asked.reshape(-1, 500).mean(axis=1), abs=0.05)
    crowd = egta.plot(savings, "crowd")
    assert not any(axes.images for axes in crowd.axes)
    assert not re.search("star|wall", crowd.get_label())


def test_the_user_picks_among_many_coordinates():
    result = planned(walk(5, state_names=list("abcde")), 0)
    assert "3 of 5 coordinates" in egta.plot(result, "crowd").get_label()
    assert egta.plot(result, "crowd", coordinates=["E", 1]).axes[0].get_ylabel() == "e"
    with pytest.raises(egta.InputError, match="coordinate"):
        egta.plot(result, "policy", coordinates=["z"])
    with pytest.raises(egta.InputError, match="not for regret"):
        egta.plot(result, coordinates=[0])


def test_a_network_shows_its_flows():
    axes = egta.plot(egta.solve(Braess(shortcut=False)), "flows").axes[0]
    assert {text.get_text() for text in axes.texts} == {"50%"}
    assert [label.get_text() for label in axes.get_yticklabels()][:2] == ["start", "north"]


@pytest.mark.usefixtures("no_figure_files")
def test_a_sweep_draws_and_lists_outcomes_against_the_option(tmp_path):
    path = tmp_path / "sweep.toml"
    path.write_text(
        'size = 6\nhorizon = 4\noracle = "exact"\niterations = 4\n'
        '[sweep]\n"game.crowd_aversion" = [2.0, 0.5]\n'
    )
    assert cli("sweep", path, "--out", tmp_path / "out") == 0
    summary = table(tmp_path / "out/summary.csv")[::-1]
    runs = [egta.load_run(tmp_path / "out" / row["cell"]) for row in summary]
    distances = [run.outcomes["mean distance to the bar"].mean() for run in runs]
    assert distances[0] < distances[1]
    assert [float(row["mean distance to the bar"]) for row in summary] == pytest.approx(distances)
    assert [float(row["value"]) for row in summary] == [r.history[-1]["values"][0] for r in runs]
    axes = egta.plot(runs, "sweep").axes[1]
    assert axes.get_xlabel() == "crowd_aversion"
    assert axes.lines[0].get_xydata() == pytest.approx(np.column_stack([[0.5, 2], distances]))
    for kind in ("outcomes", "policy"):
        labels = [text.get_text() for text in egta.plot(runs, kind).legends[0].get_texts()]
        assert labels == ["crowd_aversion=0.5", "crowd_aversion=2.0"]
    assert 'alt="sweep"' in (tmp_path / "out/report.html").read_text()


def test_the_series_of_a_sweep_are_labelled_by_the_first_setting_that_differs():
    games = [tiny("beach-bar-1d"), mfg_envs.make_game("beach-bar-1d", size=9, horizon=3)]
    runs = [
        solve(game, iterations=1) for solve in (egta.solve, egta.mirror_descent) for game in games
    ]
    (legend,) = egta.plot(runs, "sweep").legends
    assert [text.get_text() for text in legend.get_texts()] == ["egta", "omd"]


@pytest.mark.usefixtures("no_figure_files")
def test_a_report_leaves_out_settings_that_had_no_effect(tmp_path):
    settings = {"oracle.steps": 100, "simulator.players": 50, "simulator.planner": False}
    egta.train(tmp_path, game="linear-quadratic", horizon=2, iterations=0, **settings)
    page = (tmp_path / "report.html").read_text()
    assert "oracle.warm_start" in page
    assert not re.search(r"oracle\.observation|loop\.regions", page)


def test_exported_tables_are_tidy_and_names_stay_text(tmp_path):
    names = ["=1+1", 'a,"b"\nc', "é"]
    game = RandomGame(False, state_names=names, outcomes=lambda t, crowd: {"@x": t})
    result = egta.solve(game, iterations=2)
    egta.export(result, tmp_path)
    history = table(tmp_path / "history.csv")
    assert [float(row["regret"]) for row in history] == [row["regret"] for row in result.history]
    assert table(tmp_path / "outcomes.csv")[2] == {"outcome": "'@x", "t": "2", "value": "2.0"}
    shares = table(tmp_path / "distribution.csv")
    assert [row["state_name"] for row in shares[:3]] == ["'=1+1", *names[1:]]
    assert [float(row["share"]) for row in shares] == result.mean_field.states.ravel().tolist()
    chances = [float(row["probability"]) for row in table(tmp_path / "policy.csv")]
    assert chances == result.policy.ravel().tolist()


@pytest.mark.xdist_group("savings")
def test_a_particle_game_exports_quantiles_and_players(savings, tmp_path):
    egta.export(savings, tmp_path)
    key = {"t": "1", "coordinate": "assets", "quantile": "0.5"}
    (median,) = [r for r in table(tmp_path / "distribution.csv") if key.items() <= r.items()]
    assert float(median["value"]) == pytest.approx(np.median(savings.mean_field.states[0, 1, :, 0]))
    assert list(table(tmp_path / "policy.csv")[0])[-3:] == ["assets", "income", "share consumed"]


@pytest.mark.usefixtures("no_reports")
def test_the_command_exports_a_run(tmp_path):
    egta.train(tmp_path, game=tiny("chasing"), oracle="exact", iterations=1)
    assert cli("export", tmp_path) == 0
    assert table(tmp_path / "tables/distribution.csv")[-1]["population"] == "foxes"
    assert cli("export", tmp_path / "tables") == 2


@pytest.mark.usefixtures("no_reports")
def test_a_result_in_memory_is_overlaid_with_a_saved_run_of_its_game(tmp_path):
    options = {"size": 6, "horizon": 4}
    averse = mfg_envs.make_game("beach-bar-1d", crowd_aversion=2, **options)
    runs = {
        "saved": egta.train(tmp_path, oracle="exact", iterations=1, **options),
        "in memory": egta.solve(averse, iterations=1),
    }
    assert len(egta.plot(runs, "outcomes").axes[0].lines) == 2
    runs["in memory"] = egta.solve(mfg_envs.make_game("chasing", horizon=4), iterations=1)
    with pytest.raises(egta.InputError, match="variants of one game"):
        egta.plot(runs, "outcomes")


def test_names_with_numbers_are_drawn_as_coordinates():
    game = Aiyagari(points=11)
    result = egta.solve(game, iterations=1)
    (panel,) = egta.plot(result, "policy").axes
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("assets", "next assets")
    expected = (result.policy[0, 0] @ game.choices).reshape(2, 11)
    for line, means in zip(panel.lines, expected, strict=True):  # one for each income
        drawn = np.isfinite(line.get_ydata())
        assert drawn.any()
        np.testing.assert_allclose(line.get_xdata()[drawn], game.choices[drawn], atol=1e-6)
        np.testing.assert_allclose(line.get_ydata()[drawn], means[drawn], atol=1e-6)
    wealth = egta.plot(result, "crowd").axes[1].lines[0].get_ydata()
    np.testing.assert_allclose(wealth, result.mean_field.states.reshape(2, 11).sum(axis=0))
