import errno
import io
import json
import os
import pickle
import resource
import shutil
import signal
import sys
import time

import numpy as np
import pytest

import egta
import mfg_envs
import oracles
from tests.support import particle_games
from tests.support.helpers import (
    QUICK,
    ROOT,
    cli,
    events,
    has_rows,
    rows,
    spawn,
    wait_until,
)
from tests.support.outputs import assert_same_run

DEEP = "--size 8 --horizon 5 --solver surrogate-rd --set oracle.steps=2000"
JOBS = [
    f"{DEEP} --oracle ppo",
    f"{DEEP} --oracle dqn --game chasing --size 3 --set solver.form=paper --set oracle.steps=500",
    f"{DEEP} --oracle ppo --simulator sampled --set simulator.players=200",
    f"{DEEP} --oracle dqn --method fp",
    "--oracle exact --solver newton --reference",
    "--oracle exact --solver fp --size 3 --horizon 2 --set solver.steps=7",
    "--oracle exact --solver newton --game examples.sis:make --horizon 6",
    "--oracle exact --size 12 --set loop.columns=4 --set loop.regions=5",
    "--oracle exact --game examples.own_reward:HappyHour --solver regularized-rd --loop paper",
    "--oracle exact --game examples.sis:make --horizon 25 --set solver.steps=3",
    "--method fp --game examples.sis:make",
    "--method omd --game chasing",
]


@pytest.mark.usefixtures("no_reports")
@pytest.mark.parametrize("job", JOBS)
def test_an_extended_run_equals_an_unbroken_one(job, tmp_path, request):
    assert cli("train", *job.split(), "--iterations", 7, "--out", tmp_path / "whole") == 0
    assert cli("train", *job.split(), "--iterations", 3, "--out", tmp_path / "parts") == 0
    request.getfixturevalue("no_unpickling")
    assert cli("resume", tmp_path / "parts", "--iterations", 5) == 0
    assert cli("resume", tmp_path / "parts", "--iterations", 7) == 0
    assert_same_run(tmp_path / "parts", tmp_path / "whole")
    assert json.loads((tmp_path / "parts/config.json").read_text())["iterations"] == 7


@pytest.mark.usefixtures("no_reports")
def test_real_signals_lose_nothing_and_a_second_process_is_refused(tmp_path, capsys):
    job = [*JOBS[0].split(), "--iterations", 24]
    folder = tmp_path / "the run"
    command = ["train", *job, "--out", folder]
    for count, number, status in [
        (3, signal.SIGINT, 130),
        (9, signal.SIGTERM, 143),
        (15, signal.SIGKILL, -9),
    ]:
        process = spawn(*command, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
        wait_until(has_rows(folder, count))
        process.send_signal(signal.SIGSTOP)
        assert cli("resume", folder) == 2
        assert "in use by another process" in capsys.readouterr().err
        process.send_signal(number)
        process.send_signal(signal.SIGCONT)
        _, errors = process.communicate()
        assert process.returncode == status
        assert number == signal.SIGKILL or errors.endswith(f"mfg-egta resume '{folder}'\n")
        command = ["resume", folder]
    assert 13 < len(egta.load_run(folder).history) < 25
    assert cli("resume", folder) == cli("train", *job, "--out", tmp_path / "whole") == 0
    assert_same_run(folder, tmp_path / "whole")


@pytest.mark.usefixtures("no_reports")
def test_kills_at_random_moments_lose_nothing(tmp_path):
    job, folder = ["--method", "omd", "--iterations", 120], tmp_path / "run"
    command, rng = ["train", *job, "--out", folder], np.random.default_rng(0)
    for count in range(10, 60, 10):
        process = spawn(*command)
        wait_until(
            has_rows(folder, max(count, folder.exists() and len(egta.load_run(folder).history) + 2))
        )
        time.sleep(rng.uniform(0, 0.01))
        process.kill()
        process.communicate()
        command = ["resume", folder]
    assert cli("resume", folder) == cli("train", *job, "--out", tmp_path / "whole") == 0
    assert_same_run(folder, tmp_path / "whole")


@pytest.mark.usefixtures("no_reports")
def test_a_failure_at_every_single_write_loses_nothing(tmp_path, monkeypatch):
    job, syncs, real = [*QUICK, "--iterations", 2], [], os.fsync

    def fsync(descriptor):
        syncs.append(descriptor)
        if len(syncs) == fail_at:
            raise OSError(errno.ENOSPC, "No space left on device")
        real(descriptor)

    monkeypatch.setattr(os, "fsync", fsync)
    fail_at = 0
    assert cli("train", *job, "--out", tmp_path / "whole") == 0
    for fail_at in range(2, len(syncs) + 1):
        syncs.clear()
        assert cli("train", *job, "--out", tmp_path / str(fail_at)) == 1
        assert cli("resume", tmp_path / str(fail_at)) == 0
        assert_same_run(tmp_path / str(fail_at), tmp_path / "whole")


@pytest.mark.usefixtures("no_reports")
def test_a_write_that_the_system_cuts_short_loses_nothing(tmp_path):
    job = [*QUICK, "--iterations", 30]
    process = spawn(
        *["train", *job, "--out", tmp_path / "run"],
        env={"PYTHONDONTWRITEBYTECODE": "1"},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000)),
    )
    _, errors = process.communicate()
    assert process.returncode == 1
    assert "mfg-egta resume" in errors
    assert "Traceback" not in errors
    assert cli("resume", tmp_path / "run") == cli("train", *job, "--out", tmp_path / "whole") == 0
    assert_same_run(tmp_path / "run", tmp_path / "whole")


@pytest.mark.usefixtures("no_reports")
def test_a_checkpoint_does_not_grow_with_the_iterations(tmp_path):
    def newest_bytes():
        files = [
            max((tmp_path / "checkpoint").glob(f"{kind}-*")) for kind in ("state", "strategies")
        ]
        return sum(path.stat().st_size for path in [*files, tmp_path / "equilibrium.npz"])

    assert cli("train", "--oracle", "exact", "--iterations", 10, "--out", tmp_path) == 0
    early = newest_bytes()
    assert cli("resume", tmp_path, "--iterations", 60) == 0
    assert newest_bytes() < 1.05 * early


def test_a_failed_oracle_keeps_the_iterations_before_it(tmp_path, capsys):
    oracle = ["--oracle", "tests.support.plugins:Unreliable", "--set", "oracle.fails_at=3"]
    assert cli("train", *QUICK, *oracle, "--out", tmp_path) == 1
    assert "iteration 3, population 0 is malformed" in capsys.readouterr().err
    assert len(egta.load_run(tmp_path).history) == 3
    assert (tmp_path / "report.html").exists()


@pytest.mark.usefixtures("no_unpickling")
def test_the_guard_against_unpickling_catches_it(tmp_path):
    class OfALibrary(pickle.Unpickler):
        pass

    np.save(path := tmp_path / "a.npy", np.array([{}], dtype=object))
    for unpickle in (
        lambda: np.load(path, allow_pickle=True),
        lambda: pickle.loads(pickle.dumps(1)),
        lambda: OfALibrary(io.BytesIO(pickle.dumps(1))).load(),
    ):
        with pytest.raises(pytest.fail.Exception, match="unpickled"):
            unpickle()


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(ROOT / "tests/data/run-v1", tmp_path / "run")


@pytest.mark.usefixtures("no_reports", "no_figure_files", "no_unpickling")
def test_the_stored_run_of_format_1_opens_and_resumes(stored):
    result = egta.load_run(stored)
    assert result.history == rows(stored)
    game = mfg_envs.make_game("beach-bar-1d", size=8, horizon=5)
    assert egta.evaluate(game, result.policy).regret == pytest.approx(result.regret, abs=1e-12)
    assert cli("resume", stored, "--iterations", 5) == cli("report", stored) == 0
    assert rows(stored)[:4] == result.history
    assert [event.step for event in events(stored).Scalars("egta/regret")] == list(range(6))
    assert cli("resume", stored, "--iterations", 2) == 2


@pytest.mark.usefixtures("no_reports", "no_unpickling")
def test_a_planner_run_of_format_3_opens_plays_and_resumes(tmp_path):
    folder = shutil.copytree(ROOT / "tests/data/run-v3-planner", tmp_path / "run")
    recorded = rows(folder)
    result = egta.load_run(folder)
    assert result.history == recorded
    played = egta.rollout(result, players=5000)
    assert played.rewards.sum(axis=1).mean() == pytest.approx(recorded[-1]["values"][0], abs=0.1)
    assert cli("resume", folder, "--iterations", 3) == 0
    assert rows(folder)[:2] == recorded
    assert rows(folder)[-1]["regret"] < recorded[0]["regret"] / 2


@pytest.mark.usefixtures("no_reports", "no_unpickling")
@pytest.mark.parametrize(
    ("name", "question"),
    [
        ("closing", {"states": [7]}),
        ("stationary", {"states": [1]}),
        ("shock", {"states": [[0.0]], "signals": [0, -1]}),
    ],
)
def test_the_other_kinds_of_format_3_open_act_and_resume(name, question, tmp_path):
    folder = shutil.copytree(ROOT / f"tests/data/run-v3-{name}", tmp_path / "run")
    recorded = rows(folder)
    result = egta.load_run(folder)
    assert result.history == recorded
    assert len(result.act(0, **question)) == 1
    assert np.isfinite(list(result.outcomes.values())).all()
    assert cli("resume", folder, "--iterations", 3) == 0
    assert rows(folder)[:2] == recorded
    assert rows(folder)[-1]["regret"] < recorded[1]["regret"]


@pytest.mark.usefixtures("no_reports")
def test_a_stationary_run_of_format_3_that_lost_rare_moves_resumes_with_a_note(tmp_path, capsys):
    folder = shutil.copytree(ROOT / "tests/data/run-v3-rare-moves", tmp_path / "run")
    recorded = rows(folder)
    assert cli("resume", folder, "--iterations", 5) == 0
    assert "now score otherwise" in capsys.readouterr().err
    assert rows(folder)[:-1] == recorded


@pytest.mark.usefixtures("no_reports", "no_unpickling")
@pytest.mark.parametrize("name", ["v1-exact", "v2", "v2-particles"])
def test_the_first_formats_resume_and_repeat_with_todays_defaults(name, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "tests.particle_games", particle_games)  # as a run names it
    folder = shutil.copytree(ROOT / f"tests/data/run-{name}", tmp_path / "run")
    recorded = rows(folder)
    assert egta.load_run(folder).history == recorded
    last = ["--iterations", len(recorded) + 1]
    assert cli("train", "--config", folder / "config.json", *last, "--out", tmp_path / "again") == 0
    assert cli("resume", folder, *last) == 0
    assert rows(folder)[:-2] == recorded
    for run in (folder, tmp_path / "again"):
        assert recorded[-1].keys() <= rows(run)[-1].keys()
        assert rows(run)[-1]["regret"] < recorded[0]["regret"] / 2


@pytest.mark.usefixtures("no_reports")
@pytest.mark.parametrize("is_edited", [False, True])
@pytest.mark.parametrize("is_object", [False, True])
def test_format_3_gains_self_play_and_warns_only_of_an_edited_record(
    is_object, is_edited, tmp_path, capsys, recwarn
):
    name = "run-v3-ppo-object" if is_object else "run-v3-ppo"
    folder = shutil.copytree(ROOT / "tests/data" / name, tmp_path / name)
    recorded = rows(folder)
    config = json.loads((folder / "config.json").read_text())
    config["hyperparameters"]["vf_coef"] += is_edited
    (folder / "config.json").write_text(json.dumps(config))
    if is_object:
        oracle = oracles.make_oracle("ppo", steps=200, policy_kwargs={"net_arch": [4]})
        game = {"name": "linear-quadratic", "horizon": 2}
        simulator = {"players": 20, "planner": False}
        egta.train(folder, game=game, oracle=oracle, simulator=simulator, iterations=3)
    else:
        assert cli("resume", folder, "--iterations", 3) == 0
    said = capsys.readouterr().err + " ".join(str(warning.message) for warning in recwarn)
    assert ("records otherwise" in said) == is_edited
    assert rows(folder)[:-2] == recorded
    assert [row["strategies"] for row in rows(folder)] == [[1], [2], [3], [5]]


@pytest.mark.usefixtures("no_reports")
def test_an_older_budget_in_which_no_episode_ends_is_raised(stored):
    config = json.loads((stored / "config.json").read_text())
    config["oracle"] |= {"steps": 20, "n_envs": 10}
    (stored / "config.json").write_text(json.dumps(config))
    assert cli("resume", stored, "--iterations", 4) == 0
    assert rows(stored)[4]["env_steps"] - rows(stored)[3]["env_steps"] == 10 * 5


def flip_a_byte(data):
    middle = len(data) // 3
    return data[:middle] + bytes([data[middle] ^ 255]) + data[middle + 1 :]


@pytest.mark.parametrize("harm", [flip_a_byte, lambda data: data[: len(data) // 2], None])
@pytest.mark.parametrize(
    "name",
    [
        "config.json",
        "history.jsonl",
        "equilibrium.npz",
        "checkpoint/state-000003.npz",
        "checkpoint/strategies-000001.npz",
    ],
)
def test_a_damaged_file_is_named_and_nothing_is_changed(stored, name, harm, capsys):
    path = stored / name
    path.write_bytes(harm(path.read_bytes())) if harm else path.unlink()
    before = {p: p.read_bytes() for p in stored.rglob("*.*") if p.name != ".lock"}
    assert cli("resume", stored, "--iterations", 5) == 2
    assert path.name in capsys.readouterr().err
    assert all(p.read_bytes() == data for p, data in before.items())


def test_a_newer_format_a_changed_game_and_a_pickle_are_named(stored, capsys):
    path = stored / "config.json"
    config = json.loads(path.read_text())
    path.write_text(json.dumps({**config, "game": {**config["game"], "noise": 0.1}}))
    assert cli("resume", stored) == 2
    assert "game has changed" in capsys.readouterr().err
    np.savez(stored / "equilibrium.npz", policy=np.array([{}], dtype=object))
    with pytest.raises(ValueError, match=r"equilibrium\.npz is damaged"):
        egta.load_run(stored)
    path.write_text(json.dumps({**config, "format_version": 6, "new_key": 1}))
    with pytest.raises(ValueError, match="newer format version 6"):
        egta.load_run(stored)


def test_opening_a_run_imports_nothing_that_it_names(stored):
    config = json.loads((stored / "config.json").read_text())
    (stored / "config.json").write_text(json.dumps({**config, "game": "no_such_module:make"}))
    assert egta.plot(stored, "policy").axes
