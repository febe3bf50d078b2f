"""A damaged file of a run is named, and never an intact one."""

import re
from unittest.mock import Mock

import pytest

import egta
from egta.runs.storage import read_arrays
from tests.support.helpers import cli, events

pytestmark = pytest.mark.usefixtures("no_reports")

JOBS = {
    "tabular": {"oracle": "exact", "size": 8, "horizon": 4, "reference": True},
    "particle": {
        "game": "beach-bar-continuous",
        "horizon": 2,
        "oracle": "tests.support.particle_games:RandomSearch",
        "simulator": {"players": 50, "planner": False},
    },
}


def read_on_resuming(folder):
    names = ["config.json", "history.jsonl", "equilibrium.npz"]
    return [*(folder / name for name in names), *sorted(folder.glob("checkpoint/*"))]


@pytest.mark.parametrize("kind", JOBS)
def test_resuming_reads_each_checkpoint_once(kind, tmp_path, monkeypatch):
    egta.train(tmp_path, **JOBS[kind], iterations=1)
    files = sorted(tmp_path.glob("checkpoint/*"))
    reader = Mock(wraps=read_arrays)
    monkeypatch.setattr("egta.runs.folder.read_arrays", reader)
    assert cli("resume", tmp_path, "--iterations", 2) == 0
    read = [call.args[0] for call in reader.call_args_list]
    assert [read.count(path) for path in files] == [1] * len(files)


@pytest.mark.parametrize("kind", JOBS)
def test_each_file_in_turn_is_named_alone(kind, tmp_path, capsys):
    run = tmp_path / "run"
    job = JOBS[kind] | {"iterations": 2}
    egta.train(run, **job)
    egta.train(tmp_path / "alike", **job | {"seed": 1, "game.discount": 0.9, "reference": False})
    egta.train(tmp_path / "unlike", **job | {"horizon": 3, "iterations": 3})
    files = read_on_resuming(run)
    assert len(files) == 6 + (kind == "tabular")
    for path in files:
        whole = path.read_bytes()
        harms = {"empty": b"", "truncated": whole[: len(whole) // 2]}
        if path.name != "reference.npz":  # which is solved again
            harms["missing"] = None
        for other in ("alike", "unlike"):
            pattern = re.sub(r"state-\d+", "state-*", str(path.relative_to(run)))
            for twin in (tmp_path / other).glob(pattern):
                harms[other] = twin.read_bytes()
        for harm, data in harms.items():
            path.unlink() if data is None else path.write_bytes(data)
            assert cli("resume", run, "--iterations", 4) == 2, (path.name, harm)
            error = capsys.readouterr().err
            assert [file for file in files if file.name in error] == [path], (harm, error)
        path.write_bytes(whole)
    assert cli("resume", run, "--iterations", 3) == 0


@pytest.mark.parametrize(
    ("damage", "steps"),
    [
        (lambda data: data[:100], [3]),
        (lambda data: data.replace(b"time/oracle", b"time/Oracle"), [0, 3]),
    ],
)
def test_a_damaged_event_file_hides_no_later_curve(damage, steps, tmp_path):
    egta.train(tmp_path, oracle="exact", size=8, horizon=4, iterations=2)
    (path,) = (tmp_path / "tensorboard").iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert cli("resume", tmp_path, "--iterations", 3) == 0
    assert [event.step for event in events(tmp_path).Scalars("egta/regret")] == steps
