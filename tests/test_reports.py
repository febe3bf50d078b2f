import csv
from html.parser import HTMLParser

import numpy as np
import pytest

import egta
from egta.reports.groups import group
from egta.reports.tables import write_csv
from egta.runs.folder import find_runs
from tests.helpers import QUICK, cli, rows, tiny

AWKWARD = '_<script>alert("x")<\\script> $\\frac{ & $'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.images, self.text = set(), {}, ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "img":
            self.images[dict(attributes)["alt"]] = dict(attributes)["src"]

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("game", ["beach-bar-1d", "chasing"])
def test_a_runs_report_is_whole_and_self_contained_and_names_stay_text(game, tmp_path):
    folder = tmp_path / AWKWARD
    assert cli("train", *QUICK, "--game", game, "--iterations", 3, "--out", folder) == 0
    page = Page(folder / "report.html")
    assert list(page.images) == ["regret", "queries", "capture", "weights", "crowd"]
    assert all(source.startswith("data:image/png") for source in page.images.values())
    assert not {"script", "link"} & page.tags
    assert AWKWARD in page.text
    assert "solver.regret_threshold" in page.text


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
        "sampled (median of 3)",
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


def test_only_runs_that_differ_in_seed_alone_are_pooled_and_nested_ones_are_found(tmp_path):
    jobs = {"a": (0, 3), "b": (0, 6), "again": (0, 3), "sweep/deep/c": (1, 6), "cut": (2, 3)}
    for name, (seed, iterations) in jobs.items():
        flags = ["--seed", seed, "--iterations", iterations, "--out", tmp_path / "runs" / name]
        assert cli("train", *QUICK, *flags) == 0
    config = tmp_path / "runs/cut/config.json"
    config.write_text(config.read_text().replace('"iterations": 3', '"iterations": 6'))
    groups = group(find_runs(tmp_path / "runs"))
    assert sorted([run._origin.label for run in members] for members in groups.values()) == [
        ["a", "cut"],
        ["again"],
        ["b", "c"],
    ]
    assert cli("report", tmp_path / "runs") == 0
    assert "Comparison of 5 runs" in (tmp_path / "runs/report.html").read_text()
