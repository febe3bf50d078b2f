import pydoc
import re
import runpy
from functools import partial

import pytest

import egta
import mfg_envs
import oracles
from egta.settings.config import resolve
from egta.settings.layers import file_layer
from egta.training import build_job
from tests.support.helpers import QUICK, ROOT, cli, rows

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FEW_PLAYERS = egta.make_simulator("sampled", players=20)


def page_id(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.usefixtures("no_figure_files")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=page_id)
def test_the_python_in_the_docs_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), names)
    results = [value for value in names.values() if isinstance(value, egta.Result | egta.Score)]
    assert results
    for result in results:
        if isinstance(result, egta.Result) and "ever_gained" in result.history[0]:
            assert all(result.history[-1]["ever_gained"])  # only its last row has a judge
        elif isinstance(result, egta.Result):
            assert result.regret < result.history[0]["regret"]


@pytest.mark.parametrize(
    ("page", "name"),
    [
        ("custom-games", "sis"),
        ("custom-games", "own_reward"),
        ("particles", "flock"),
        ("env-games", "lake"),
    ],
)
def test_the_worked_examples_are_the_shipped_files(page, name):
    assert (ROOT / f"examples/{name}.py").read_text() in blocks(ROOT / f"docs/{page}.md", "python")


@pytest.mark.usefixtures("no_reports")
def test_the_readmes_env_game_runs_at_a_small_size(tmp_path, monkeypatch):
    train = egta.train
    small = {"iterations": 1, "oracle.steps": 3000, "simulator.players": 20}
    monkeypatch.setattr(egta, "train", lambda *out, **given: train(*out, **given, **small))
    monkeypatch.setattr("egta.evaluation._STEPS", 1000)
    monkeypatch.setattr(egta, "distill", partial(egta.distill, simulator=FEW_PLAYERS))
    monkeypatch.chdir(tmp_path)
    exec(blocks(PAGES[0], "py")[0], {})
    assert (tmp_path / "policy.zip").exists()


def test_the_documented_config_is_valid(tmp_path):
    path = tmp_path / "job.toml"
    path.write_text(blocks(ROOT / "docs/command-line.md", "toml")[0])
    method, _ = build_job(resolve([file_layer(path)]), tmp_path)
    assert method.game.n_states == 144


@pytest.mark.parametrize("page", PAGES, ids=page_id)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    listed = re.findall(r"^\| \[.*?\]\((.*?)\)", PAGES[0].read_text("utf-8"), re.MULTILINE)
    pages = {page_id(page) for page in (ROOT / "docs").glob("*.md")} - {"docs/index.md"}
    assert set(listed) == pages | {"docs/api/index.md"}


@pytest.mark.usefixtures("no_reports")
@pytest.mark.parametrize(
    "flags",
    [
        [*QUICK, "--oracle", "examples.my_oracle:MyOracle", "--set", "oracle.episodes=1e4"],
        [*QUICK, "--solver", "examples.my_solver:MySolver", "--set", "solver.steps=50"],
        ["--game", "examples.own_reward:HappyHour", "--oracle", "exact"],
        ["--game", "examples.braess:Braess", "--oracle", "exact"],
        ["--config", ROOT / "examples/four-rooms.toml", "--iterations", 5],
        [
            "--game",
            "examples.sis:make",
            "--horizon",
            6,
            "--set",
            "oracle.steps=1e4",
            "--iterations",
            8,
        ],
    ],
)
def test_the_example_plugins_and_config_learn(flags, tmp_path):
    assert cli("train", *flags, "--out", tmp_path) == 0
    assert rows(tmp_path)[-1]["regret"] < rows(tmp_path)[0]["regret"] / 3


def test_the_example_of_a_training_loop_learns():
    names = runpy.run_path(str(ROOT / "examples/own_training.py"))
    assert names["earned"] > (names["crowds"] + names["best"]) / 2


@pytest.mark.parametrize("name", ["own_reward", "my_solver", "own_training"])
def test_examples_are_short_and_use_public_names_alone(name):
    text = (ROOT / f"examples/{name}.py").read_text()
    assert len(text.splitlines()) <= 30
    for package in (egta, mfg_envs, oracles):
        used = re.findall(rf"\b{package.__name__}(?:\.| import )(\w+)", text)
        assert set(used) <= set(package.__all__)
    assert not re.search(r"\._[a-z]", text)


@pytest.mark.parametrize("package", [egta, mfg_envs, oracles], ids=lambda p: p.__name__)
def test_help_expands_no_numpy_type(package):
    """A module that defines public names needs `from __future__ import annotations` for this."""
    for name in package.__all__:
        public = getattr(package, name)
        text = pydoc.render_doc(public, renderer=pydoc.plaintext)
        # What a class inherits from another library is not ours to annotate.
        ours = re.split(r"inherited from (?:stable_baselines3|gymnasium)\.", text)[0]
        assert not re.search(r"numpy\.(ndarray\[|dtype\[|_typing)", ours), name
