import csv
import re
import shutil
import signal
import socket
from pathlib import Path

import gymnasium
import psutil
import pytest

from egta.reference.direct import InteriorPoint
from egta.settings.layers import make_layer
from egta.sweeps import _pack, _run_slice, _unpack, read_cells, run_cell, run_sweep
from mfg_envs.parallel import answer, dumps, replay
from tests.support.cluster import workers_of
from tests.support.helpers import ROOT, cli, events, has_rows, rows, spawn, timeless, wait_until

pytestmark = pytest.mark.xdist_group("sweeps")  # so that `local` and `cluster` are made once

BASE = 'size = 8\nhorizon = 5\niterations = 4\nsolver = "regularized-rd"\n'
MIXED = BASE + 'oracle.steps = 1e3\n[sweep]\noracle = ["exact", "ppo"]\nseed = [0, 1]\n'


def unreliable(marker):
    """One cell whose worker is killed once, one that fails, and one that is sound."""
    return BASE + (
        f'[sweep]\noracle = [{{name = "mine:Unreliable", fails_at = 3, '
        f'how = "kill", marker = "{marker}"}},'
        '{name = "mine:Unreliable", fails_at = 2, how = "raise"}, "exact"]\n'
    )


def summary(out):
    return list(csv.DictReader((out / "summary.csv").read_text().splitlines()))


def sweep(folder, text, *flags, env=None, figure_files=False):
    """Run from `folder`, which holds a module of the user's own."""
    shutil.copy(ROOT / "tests/support/plugins.py", folder / "mine.py")
    (folder / "sweep.toml").write_text(text)
    (folder / "oracles.py").write_text("raise SystemExit('the user has a file of that name')")
    process = spawn("sweep", "sweep.toml", *flags, cwd=folder, env=env, figure_files=figure_files)
    output, errors = process.communicate()
    return process.returncode, output + errors


def assert_only_the_faulty_cell_failed(out, marker):
    killed, faulty, sound = summary(out)
    assert marker.exists()
    assert [row["status"] for row in (killed, faulty, sound)] == ["done", "failed", "done"]
    assert killed["regret"] == sound["regret"]
    assert (faulty["iteration"], faulty["error"]) == ("1", "ZeroDivisionError: a bug of the user's")
    assert "Traceback" in (out / faulty["cell"] / "error.log").read_text()


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    status, output = sweep(folder, MIXED, "--out", "out", "--workers", 2, figure_files=True)
    assert status == 0, output
    return folder


@pytest.mark.usefixtures("no_reports", "no_figure_files")
def test_a_sweep_gives_each_cells_own_numbers_and_repeats_only_what_is_unfinished(
    local, tmp_path, monkeypatch, capsys
):
    out = shutil.copytree(local / "out", tmp_path / "out")
    table = summary(out)
    assert [(r["oracle"], r["seed"]) for r in table] == [
        (o, s) for o in ("exact", "ppo") for s in "01"
    ]
    cell = out / table[3]["cell"]
    assert cli("train", "--config", cell / "config.json", "--out", tmp_path / "alone") == 0
    assert timeless(rows(cell)) == timeless(rows(tmp_path / "alone"))
    assert float(table[3]["regret"]) == rows(cell)[-1]["regret"]
    assert "Comparison of 4 runs" in (out / "report.html").read_text()

    written = (cell / "history.jsonl").stat().st_mtime_ns
    shutil.rmtree(out / table[0]["cell"])
    monkeypatch.chdir(tmp_path)
    Path("sweep.toml").write_text(MIXED.upper().replace("\n", "\r\n"))
    assert cli("sweep", "sweep.toml", "--out", "out") == 0
    assert "3 finished already" in capsys.readouterr().out
    assert (cell / "history.jsonl").stat().st_mtime_ns == written

    Path("sweep.toml").write_text(MIXED)
    assert cli("sweep", "sweep.toml", "--out", "out", "--size", 9) == 2
    assert "game.size = 8, not 9" in capsys.readouterr().err


def test_a_failed_cell_stops_no_other_and_a_killed_worker_is_retried(tmp_path):
    assert sweep(tmp_path, unreliable(tmp_path / "killed"), "--out", "out")[0] == 1
    assert_only_the_faulty_cell_failed(tmp_path / "out", tmp_path / "killed")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_workers_end_with_their_driver(number, tmp_path):
    (tmp_path / "s.toml").write_text('method = "omd"\niterations = 1e5\n[sweep]\nseed = [0, 1]\n')
    driver = spawn("sweep", "s.toml", "--out", "out", "--workers", 1, cwd=tmp_path)
    wait_until(has_rows(tmp_path / "out/seed=0", 3))
    (worker,) = workers_of(driver.pid)
    driver.send_signal(number)
    driver.communicate()
    wait_until(lambda: not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE, 20)
    assert not (tmp_path / "out/seed=1/history.jsonl").exists()


def test_ray_gives_the_local_numbers(cluster, local, tmp_path):
    status, output = sweep(tmp_path, MIXED, "--out", "out", "--ray", cluster[0], env=cluster[1])
    assert status == 0, output
    for row in summary(local / "out"):
        cell = Path("out", row["cell"])
        assert timeless(rows(tmp_path / cell)) == timeless(rows(local / cell))
        assert (tmp_path / cell / "report.html").exists()


def test_a_particle_game_gives_the_same_numbers_on_ray_and_locally(cluster, tmp_path):
    text = 'game = "linear-quadratic"\nhorizon = 2\niterations = 2\nsimulator.players = 50\n'
    text += 'oracle = "tests.support.particle_games:RandomSearch"\n[sweep]\nseed = [0]\n'
    for flags in (["--out", "here"], ["--out", "there", "--ray", cluster[0]]):
        status, output = sweep(tmp_path, text, *flags, env=cluster[1], figure_files="here" in flags)
        assert (status, "estimated regret" in output) == (0, True), output
    assert timeless(rows(tmp_path / "here/seed=0")) == timeless(rows(tmp_path / "there/seed=0"))
    assert float(summary(tmp_path / "there")[0]["estimate_high"]) > 0


@pytest.mark.usefixtures("no_figure_files")
def test_an_older_sweep_goes_on_once_its_former_defaults_are_written_down(tmp_path, capsys):
    shutil.copytree(ROOT / "tests/data/run-v1-exact", tmp_path / "out/seed=0")
    (tmp_path / "out/sweep.json").write_text('{"cells": ["seed=0"]}')
    text = 'size = 7\nhorizon = 4\ngame.initial = [0.5, 0.3, 0.2, 0, 0, 0, 0]\noracle = "exact"\n'
    text += "iterations = 3\n[sweep]\nseed = [0, 1]\n"
    command = ["sweep", tmp_path / "s.toml", "--out", tmp_path / "out", "--workers", 1]
    (tmp_path / "s.toml").write_text(text)
    assert cli(*command) == 2
    settings = re.findall(r"(\S+ = \S+), not", capsys.readouterr().err)
    assert "solver.distance_threshold = 0.1" in settings
    (tmp_path / "s.toml").write_text("\n".join([*settings, text]))
    assert cli(*command) == 0
    assert "median" in (tmp_path / "out/report.html").read_text()
    assert [len(rows(tmp_path / f"out/seed={seed}")) for seed in (0, 1)] == [4, 4]


def test_ray_retries_a_killed_worker_and_gets_the_users_module(cluster, tmp_path):
    text = unreliable(tmp_path / "killed")
    status, output = sweep(tmp_path, text, "--out", "out", "--ray", cluster[0], env=cluster[1])
    assert status == 1, output
    assert_only_the_faulty_cell_failed(tmp_path / "out", tmp_path / "killed")


@pytest.mark.usefixtures("no_reports")
def test_a_cell_that_runs_in_time_slices_equals_one_that_stays(local, tmp_path):
    cell = read_cells(local / "sweep.toml", [], tmp_path)[3]
    cell.folder.path.mkdir()
    cell.folder.write_config(cell.config)
    cell.folder.tensorboard.mkdir()
    following = events(cell.folder.path)  # as a running TensorBoard does
    for _ in range(6):
        assert not cell.folder.report.exists()
        files, error = _run_slice("cell", _pack(cell.folder.path), 4, seconds=0)
        assert error is None
        _unpack(files, cell.folder)
        following.Reload()
    assert timeless(rows(cell.folder.path)) == timeless(rows(local / "out" / cell.folder.path.name))
    assert len(list(cell.folder.checkpoint.glob("state-*"))) == 1
    assert [event.step for event in following.Scalars("egta/regret")] == list(range(5))


@pytest.mark.usefixtures("no_reports")
def test_a_cells_warnings_reach_the_driver(tmp_path):
    (tmp_path / "s.toml").write_text(BASE + 'oracle = "exact"\n[sweep]\ntolerance = [100]')
    (cell,) = read_cells(tmp_path / "s.toml", [], tmp_path)
    cell.folder.path.mkdir()
    cell.folder.write_config(cell.config)
    outcome = answer(dumps(lambda: run_cell(cell.folder.path, 4)))
    with pytest.warns(UserWarning, match="met its tolerance"):
        assert replay(outcome) is None


def test_sigterm_stops_a_sweep_on_ray_as_it_does_any_run(cluster, tmp_path):
    (tmp_path / "s.toml").write_text('method = "omd"\niterations = 1e5\n[sweep]\nseed = [0]\n')
    driver = spawn(
        "sweep", "s.toml", "--out", "out", "--ray", cluster[0], cwd=tmp_path, env=cluster[1]
    )
    wait_until(has_rows(tmp_path / "out/seed=0", 1))
    driver.terminate()
    assert "Run the same command again" in driver.communicate()[1]
    assert driver.returncode == 143


@pytest.mark.usefixtures("no_reports", "no_figure_files")
def test_the_reference_is_solved_once_for_a_cell(tmp_path, monkeypatch):
    (tmp_path / "s.toml").write_text(
        BASE + 'oracle = "exact"\nreference = true\n[sweep]\nseed = [0]'
    )
    (cell,) = cells = read_cells(tmp_path / "s.toml", [], tmp_path)
    solves, begin = [], InteriorPoint.__init__
    monkeypatch.setattr(InteriorPoint, "__init__", lambda *given: solves.append(begin(*given)))

    def in_slices(_):
        while not cell.folder.report.exists():
            assert run_cell(cell.folder.path, 4, seconds=0) is None
        yield cell

    assert [cell.error for cell in run_sweep(cells, tmp_path, in_slices, print)] == [None]
    assert len(solves) == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "needs one [sweep] table"),
        ("[sweep]\nseed = 3", "must be a list"),
        ("[sweep]\nsede = [3]", "Did you mean 'seed'"),
        ("[sweep]\nseed = [1, 1.0]", "twice"),
        ("[sweep]\nsize = [8, 0]", "size must be"),
        ('[sweep]\n"oracle.steps" = [1]', "unknown oracle option"),
        (f"[sweep]\nseed = {list(range(200))}\nsize = {list(range(200))}", "the limit is 10,000"),
        ("[sweep]\nlearning_rate = [0.1, 0.2]", "learning_rate changes no cell"),
        ('[sweep]\noracle = ["ppo"]\nlearning_rate = [0.1, 0.2]', "is oracle.learning_rate"),
        ('method = "fp"\n[sweep]\nseed = [0, 1]\nsolver = ["rd", "fp"]', "solver changes no cell"),
    ],
    ids=range(10),
)
def test_a_bad_sweep_is_refused_before_any_work(text, message, tmp_path, capsys):
    (tmp_path / "s.toml").write_text(f'oracle = "exact"\n{text}\n')
    assert cli("sweep", tmp_path / "s.toml", "--out", tmp_path / "out") == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_sweep_refuses_far_too_many_workers(tmp_path, capsys):
    flags = ["--out", tmp_path / "out", "--workers", 4000]
    assert cli("sweep", ROOT / "examples/oracles.toml", *flags) == 2
    assert "workers must be at most" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_the_shipped_sweep_compares_three_oracles_over_three_seeds(tmp_path):
    cells = read_cells(ROOT / "examples/oracles.toml", [], tmp_path)
    found = {(cell.config["oracle"]["name"], cell.config["seed"]) for cell in cells}
    assert found == {(oracle, seed) for oracle in ("exact", "ppo", "dqn") for seed in range(3)}
    cells = read_cells(ROOT / "examples/oracles.toml", [make_layer([("seed", 7)])], tmp_path)
    assert [cell.config["seed"] for cell in cells] == [7, 7, 7]


def test_a_cluster_that_is_not_there_is_refused_before_any_work(tmp_path, capsys):
    with socket.socket() as silent:  # ours, and not listening
        silent.bind(("127.0.0.1", 0))
        flags = ["--out", tmp_path / "out", "--ray", f"127.0.0.1:{silent.getsockname()[1]}"]
        assert cli("sweep", ROOT / "examples/oracles.toml", *flags) == 2
    assert "cannot reach a Ray cluster" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("axes", "runs"),
    [
        ('method = ["egta", "fp"]\nsolver = ["rd", "newton"]', 3),
        ('method = ["fp", "omd"]\nseed = [0, 1]', 3),
        ('solver = ["surrogate-rd", "rd"]\n"loop.regions" = [1, 25]', 3),
    ],
)
@pytest.mark.usefixtures("no_reports", "no_figure_files")
def test_no_run_is_made_twice(axes, runs, tmp_path, monkeypatch):
    monkeypatch.setattr("egta.sweeps.write_report", lambda *_: None)
    ran = []

    def backend(cells):
        for cell in cells:
            ran.append(cell)
            cell.error = run_cell(cell.folder.path, 1)
            yield cell

    path, out = tmp_path / "sweep.toml", tmp_path / "out"
    for text in (axes, axes.replace('"rd", "newton"', '"newton", "rd"')):
        path.write_text(f'size = 4\nhorizon = 2\niterations = 1\noracle = "exact"\n[sweep]\n{text}')
        run_sweep(read_cells(path, [], out), out, backend, print)
        assert len(ran) == len(summary(out)) == runs
    assert [list(row.values())[2] for row in summary(out)].count("") == 1


OWN_ENV = """
import gymnasium, mfg_envs

class Slippery(gymnasium.Wrapper):
    pass

def make():
    import own_lake
    own_lake.WAGE = 5.0
    gymnasium.register("OwnLake-v0", "own_lake:Lake")
    return mfg_envs.EnvGame(lambda: Slippery(gymnasium.make("OwnLake-v0")), horizon=4)
"""
OWN_LAKE = """
from gymnasium.envs.toy_text import FrozenLakeEnv
WAGE = 1.0

class Lake(FrozenLakeEnv):
    def step(self, action):
        observation, _, *rest = super().step(action)
        return observation, WAGE, *rest
"""


@pytest.mark.usefixtures("no_reports")
def test_a_runs_workers_may_be_on_ray(cluster, tmp_path, monkeypatch):
    address, env = cluster
    (tmp_path / "own_env.py").write_text(OWN_ENV)
    (tmp_path / "own_lake.py").write_text(OWN_LAKE)
    flags = ["--game", "own_env:make", "--oracle", "tests.support.env_games:BestConstant"]
    flags += [
        "--set",
        "simulator.players=30",
        "--set",
        "simulator.planner=false",
        "--iterations",
        1,
    ]
    command = spawn("train", *flags, "--ray", address, "--out", "ray", env=env, cwd=tmp_path)
    output = command.communicate(timeout=300)
    assert command.returncode == 0, output
    monkeypatch.chdir(tmp_path)
    assert cli("train", *flags, "--out", "alone") == 0
    del gymnasium.registry["OwnLake-v0"]
    assert timeless(rows(tmp_path / "ray")) == timeless(rows(tmp_path / "alone"))
