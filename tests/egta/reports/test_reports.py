import base64
import csv
import io

import numpy as np
import pytest
from PIL import Image

import egta
import mfg_envs
import oracles
from egta.reports.groups import group
from egta.reports.tables import write_csv
from egta.runs.folder import find_runs
from examples import sis
from tests.support.helpers import QUICK, cli, rows, tiny
from tests.support.outputs import Page, texts

AWKWARD = '_<script>alert("x")<\\script> $\\frac{ & $'


@pytest.mark.parametrize("game", ["beach-bar-1d", "chasing"])
def test_a_runs_report_is_whole_and_self_contained_and_names_stay_text(game, tmp_path):
    folder = tmp_path / AWKWARD
    assert cli("train", *QUICK, "--game", game, "--iterations", 3, "--out", folder) == 0
    page = Page(folder / "report.html")
    if game == "chasing":
        gif = base64.b64decode(page.images.pop("animation").removeprefix("data:image/gif;base64,"))
        assert Image.open(io.BytesIO(gif)).n_frames == 6
    assert list(page.images) == ["outcomes", "crowd", "policy", "regret", "queries", "weights"]
    assert all(source.startswith("data:image/png") for source in page.images.values())
    assert not {"script", "link"} & page.tags
    assert AWKWARD in page.text
    assert "solver.regret_threshold" in page.text


@pytest.mark.usefixtures("no_reports")
def test_a_comparison_shows_the_median_and_spread_across_seeds(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    noisy = ["--simulator", "sampled", "--set", "simulator.players=100", "--iterations", 3]
    folders = [tmp_path / str(seed) for seed in range(4)]
    for seed, folder in enumerate(folders):
        flags = noisy if seed < 3 else ["--iterations", 5]
        assert cli("train", *QUICK, *flags, "--seed", seed, "--out", folder) == 0
    (axes,) = egta.plot(folders).axes
    regrets = np.array([[row["regret"] for row in rows(folder)] for folder in folders[:3]])
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), np.median(regrets, axis=0))
    assert set(axes.collections[0].get_paths()[0].vertices[:, 1]) == {
        *regrets.min(0),
        *regrets.max(0),
    }
    assert [t.get_text() for t in axes.get_legend().get_texts()] == [
        "sampled (median of 3, range)",
        "exact",
    ]
    assert axes.get_yscale() == "log"

    assert cli("report", *folders) == 0
    assert "regret" in Page(tmp_path / "report/report.html").images
    assert (tmp_path / "report/figures/regret.pdf").read_bytes().startswith(b"%PDF")
    assert cli("report", *folders, "--out", folders[0]) == 2
    assert cli("report", tmp_path / "missing") == 2


def test_results_in_memory_are_plotted_under_any_label(tmp_path):
    results = {
        AWKWARD: egta.mirror_descent(tiny("chasing")),
        "b": egta.fictitious_play(tiny("chasing")),
    }
    assert egta.plot(results).axes[0].get_legend().get_texts()[0].get_text() == AWKWARD
    assert AWKWARD in Page(egta.write_report(results, tmp_path)).text
    with pytest.raises(ValueError, match="no weights plot"):
        egta.plot(results["b"], "weights")


def test_text_in_a_table_is_never_a_formula(tmp_path):
    write_csv(tmp_path / "t.csv", [{"name": "=1+1", "note": 'a,"b"\nc', "number": -1}])
    with (tmp_path / "t.csv").open(newline="") as file:
        assert list(csv.reader(file))[1] == ["'=1+1", 'a,"b"\nc', "-1"]


@pytest.mark.usefixtures("no_reports", "no_figure_files")
def test_only_runs_that_differ_in_seed_alone_are_pooled_and_nested_ones_are_found(tmp_path):
    jobs = {"a": (0, 3), "b": (0, 6), "again": (0, 3), "sweep/deep/c": (1, 6), "cut": (2, 3)}
    for name, (seed, iterations) in jobs.items():
        flags = ["--seed", seed, "--iterations", iterations, "--out", tmp_path / "runs" / name]
        assert cli("train", *QUICK, *flags) == 0
    config = tmp_path / "runs/cut/config.json"
    config.write_text(config.read_text().replace('"iterations": 3', '"iterations": 6'))
    groups = group(find_runs(tmp_path / "runs"))
    assert sorted([run._run_data.label for run in members] for members in groups.values()) == [
        ["a", "cut"],
        ["again"],
        ["b", "c"],
    ]
    assert cli("report", tmp_path / "runs") == 0
    assert "Comparison of 5 runs" in (tmp_path / "runs/report.html").read_text()


def test_a_ring_is_centred_on_its_bar_and_the_policy_leads_there():
    result = egta.solve(mfg_envs.make_game("beach-bar-1d", size=11, horizon=6, bar=1), iterations=5)
    crowd, moves = (egta.plot(result, kind).axes[0] for kind in ("crowd", "policy"))
    assert crowd.images[0].get_array()[:, -1].argmax() == 5
    assert crowd.lines[0].get_ydata()[0] == 0
    assert (crowd.get_ylabel(), crowd.get_ylim()) == ("offset from the bar", (-5.5, 5.5))
    first = moves.lines[0].get_ydata()
    assert first[2] > 0 > first[8]


def test_arrows_point_the_way_and_things_have_their_names():
    game = mfg_envs.make_game(
        "beach-bar-2d", map="S.#B\n#...\n", noise=0, crowd_aversion=0, horizon=8
    )
    arrows = egta.plot(egta.solve(game, iterations=3), "policy").axes[0].collections[-1]
    assert arrows.U[0] > 0.8 > abs(arrows.V[0])
    chasing = egta.fictitious_play(mfg_envs.make_game("chasing"), iterations=1)
    shown = texts(egta.plot(chasing, "crowd"))
    assert {"hens", "snakes", "foxes"} <= set(shown)
    assert any("clipped at" in text for text in shown)
    assert "stay home" in texts(egta.plot(egta.fictitious_play(sis.make(), iterations=1), "policy"))


def test_games_get_panels_and_runs_are_labelled_by_what_differs():
    ring, plane, ppo = (
        tiny("beach-bar-1d"),
        tiny("beach-bar-2d"),
        oracles.make_oracle("ppo", steps=200),
    )
    runs = [egta.solve(ring, oracle=oracle, iterations=2) for oracle in ("exact", ppo)]
    runs += [egta.solve(plane, iterations=2), egta.fictitious_play(plane, iterations=2)]
    legends = [
        [t.get_text() for t in axes.get_legend().get_texts()] for axes in egta.plot(runs).axes
    ]
    assert legends == [["exact", "ppo"], ["egta", "fp"]]
    (steps,) = egta.plot(runs, "steps").axes
    assert steps.lines[1].get_xdata().tolist() == [0, 200, 400]
    seconds = egta.plot(runs, "time").axes[0].lines[0].get_xdata()
    assert seconds.tolist() == [row["seconds"] for row in runs[0].history]


def test_a_zero_does_not_stretch_the_axis_and_ticks_are_plain():
    result = egta.fictitious_play(tiny("beach-bar-1d"), iterations=5)
    result.history[3]["regret"] = 0.0
    figure = egta.plot(result)
    assert figure.axes[0].get_ylim()[0] > min(row["regret"] or 1 for row in result.history) / 10
    assert not [text for text in texts(figure) if "10^" in text or "mathdefault" in text]


@pytest.mark.usefixtures("no_figure_files")
def test_a_label_that_the_font_lacks_is_warned_of_and_stays_in_the_page(tmp_path):
    result = egta.fictitious_play(tiny("beach-bar-1d"), iterations=1)
    with pytest.warns(UserWarning, match="missing from font"):
        page = egta.write_report({"\u5b9f\u9a13": result, "b": result}, tmp_path)
    assert "\u5b9f\u9a13" in Page(page).text


def test_a_plot_gives_a_notebook_its_picture():
    figure = egta.plot(egta.solve(mfg_envs.make_game("beach-bar-1d", size=5), iterations=1))
    picture = Image.open(io.BytesIO(figure._repr_png_()))
    assert (picture.format, picture.size) == ("PNG", (520, 340))
    assert np.asarray(picture).std() > 0
