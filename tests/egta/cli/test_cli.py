import contextlib
import json
import os
import pty
import subprocess
import sys
import termios
from importlib.metadata import version

import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from tensorboard.plugins.hparams import metadata

import egta
import mfg_envs
from tests.support.helpers import QUICK, ROOT, cli, events, rows, timeless

CLEAN = """\
iterations = 2
seed = 100000
oracle = "exact"

[game]
name = "beach-bar-1d"
size = 8
horizon = 5

[solver]
name = "regularized-rd"
steps = 100000
regret_threshold = 0.1
"""


def config_of(folder):
    return json.loads((folder / "config.json").read_text())


def test_the_default_job_learns_and_tensorboard_shows_it(tmp_path):
    script = subprocess.run(
        [sys.executable, ROOT / "train.py", "--iterations", "3"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=True,
    )
    (folder,) = (tmp_path / "runs").iterdir()
    config, history = config_of(folder), rows(folder)
    assert (config["game"]["size"], config["game"]["horizon"]) == (50, 20)
    assert (config["oracle"]["name"], config["solver"]["name"]) == ("ppo", "surrogate-rd")
    assert history[-1]["regret"] < history[0]["regret"] / 5
    assert max(map(len, script.stdout.splitlines())) <= 80
    assert "3/3" in script.stdout
    assert "report.html" in script.stdout

    log = events(folder)
    regrets = log.Scalars("egta/regret")
    assert [event.step for event in regrets] == list(range(4))
    np.testing.assert_allclose(
        [e.value for e in regrets], [r["regret"] for r in history], rtol=1e-6
    )
    tags = [
        "empirical_regret",
        "utility_queries",
        "surrogate_error",
        "capture",
    ]
    assert {*(f"egta/{tag}" for tag in tags), "time/oracle", "time/solver"} <= set(
        log.Tags()["scalars"]
    )
    charts = sorted(log.Tags()["scalars"] + log.Tags()["images"])
    assert [tag.rpartition("_")[2] for tag in charts[:4]] == ["regret", "steps", "capture", "crowd"]
    assert "egta/regret/population_0" not in charts
    steps = [event.step for event in log.Scalars("population_0/rollout/ep_rew_mean")]
    assert steps == sorted(set(steps))
    assert steps[-1] == history[-1]["env_steps"]
    assert len(log.Images("egta/mean_field")) == 4
    content = log.PluginTagToContent("hparams")
    session = metadata.parse_session_start_info_plugin_data(
        content[metadata.SESSION_START_INFO_TAG]
    )
    assert (session.hparams["oracle"].string_value, session.group_name) == ("ppo", "")


def test_an_exact_run_never_loads_torch(tmp_path):
    code = "import sys; from egta.cli.main import main; "
    code += "print(main(sys.argv[1:]), 'torch' in sys.modules)"
    command = [sys.executable, "-c", code, "train", *QUICK, "--iterations", "1", "--out", tmp_path]
    assert subprocess.check_output(command, cwd=ROOT, text=True).endswith("0 False\n")


@pytest.mark.parametrize(
    ("method", "function"),
    [("egta", egta.solve), ("fp", egta.fictitious_play), ("omd", egta.mirror_descent)],
)
@pytest.mark.usefixtures("no_reports")
def test_a_run_is_the_python_call_and_its_config_repeats_it(method, function, tmp_path):
    first, second = tmp_path / "a", tmp_path / "b"
    flags = [
        "--game",
        "chasing",
        "--size",
        3,
        "--horizon",
        4,
        "--oracle",
        "exact",
        "--iterations",
        3,
    ]
    assert cli("train", *flags, "--method", method, "--out", first) == 0
    assert cli("train", "--config", first / "config.json", "--out", second) == 0
    expected = function(mfg_envs.make_game("chasing", size=3, horizon=4), iterations=3)
    assert timeless(rows(first)) == timeless(rows(second)) == timeless(expected.history)
    loaded = egta.load_run(second)
    np.testing.assert_array_equal(loaded.policy, expected.policy)
    np.testing.assert_allclose(
        loaded.mean_field.occupancy, expected.mean_field.occupancy, atol=1e-14
    )
    assert config_of(first) == config_of(second)


@pytest.mark.usefixtures("no_reports")
def test_the_distance_from_the_reference_is_logged(tmp_path):
    egta.train(tmp_path, size=8, horizon=5, oracle="exact", solver="newton", reference=True)
    distances = [event.value for event in events(tmp_path).Scalars("egta/reference_distance")]
    assert distances[-1] < 1e-4 < 0.05 < distances[0]


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.upper().encode(),
        CLEAN.replace("-", "_").replace("t_t", "t-t").encode(),
        CLEAN.replace("100000", "1e5").encode(),
        CLEAN.replace("100000", "100_000").encode(),
        CLEAN.replace("100000", '"1e5"').encode(),
    ],
)
@pytest.mark.usefixtures("no_reports")
def test_a_config_reads_the_same_however_it_was_saved(data, tmp_path):
    for name, content in (("clean", CLEAN.encode()), ("other", data)):
        (tmp_path / f"{name}.toml").write_bytes(content)
        assert cli("train", "--config", tmp_path / f"{name}.toml", "--out", tmp_path / name) == 0
    assert (tmp_path / "other/config.json").read_text() == (
        tmp_path / "clean/config.json"
    ).read_text()


@pytest.mark.usefixtures("no_reports")
def test_flags_win_and_one_word_swaps_a_component(tmp_path, capsys):
    (tmp_path / "plan.txt").write_text("B.\n.S\n")
    (tmp_path / "job.toml").write_text(
        'iterations = 9\nhorizon = 3\ngame = {name = "beach-bar-2d", map = "plan.txt"}\n'
        'oracle = {name = "ppo", steps = 500, ent_coef = 0.1}\n'
    )
    flags = ["--iterations", 1, "--oracle", "DQN", "--horizon", 4, "--set", "oracle.tau=1"]
    flags += ["--set", "oracle.save_dir=models", "--out", tmp_path / "run"]
    assert cli("train", "--config", tmp_path / "job.toml", *flags) == 0
    config = config_of(tmp_path / "run")
    assert (config["iterations"], config["game"]["horizon"], config["game"]["map"]) == (
        1,
        4,
        "B.\n.S\n",
    )
    assert [config["oracle"].get(key) for key in ("name", "steps", "tau", "ent_coef")] == [
        "dqn",
        500,
        1,
        None,
    ]
    assert "does not use the option ent_coef" in capsys.readouterr().err
    assert (tmp_path / "run/models/population-0-reply-1.zip").exists()


@pytest.mark.usefixtures("no_reports")
def test_swapping_a_saved_runs_solver_drops_the_old_defaults(tmp_path):
    assert cli("train", *QUICK, "--iterations", 0, "--out", tmp_path / "a") == 0
    assert (
        cli(
            "train",
            "--config",
            tmp_path / "a/config.json",
            "--solver",
            "rd",
            "--out",
            tmp_path / "b",
        )
        == 0
    )
    assert config_of(tmp_path / "b")["solver"] == {"name": "rd", "steps": 1000, "step_size": None}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--game beach", "beach-bar-1d, beach-bar-2d, beach-bar-closing"),
        ("--oracle trpo", "'trpo'. Valid: exact, planner, ppo"),
        ("--oracle ppo --set oracle.total_timesteps=5", "Did you mean 'steps'"),
        ("--set game.seed=3", "seed is a setting of the whole run"),
        ("--game examples.aiyagari:Aiyagari", "constructor must have the argument size"),
        ("--set noise=0.5", "write game.noise"),
        ("--set game.crowd_aversion=1e308", "rewards overflow"),
        ("--set game.move_cost=1e308", "rewards overflow"),
        ("--oracle ppo --set oracle.policy_kwargs.net_arch=[1000000,1000000]", "(net_arch) needs"),
        ("--oracle dqn --set oracle.batch_size=1e13", "(batch_size, net_arch) needs"),
        pytest.param("--set game" + ".a" * 2000 + "=1", "nested 16 deep", id="deep key"),
        pytest.param("--set game.bar=" + "[" * 2000, "nested 16 deep", id="deep list"),
        pytest.param("--seed " + "9" * 5000, "seed must be", id="long number"),
        ("--solver lp", "surrogate-rd, newton"),
        ("--method x", "egta, fp, omd"),
        ("--size 0", "size must be"),
        ("--size ten", "whole number"),
        ("--horizon -3", "horizon must be"),
        ("--iterations 1.5", "whole number"),
        ("--set iteratons=3", "Did you mean 'iterations'"),
        ("--set solver.stepz=3", "Did you mean 'steps'"),
        ("--set game.noise=nan", "game.noise must be a finite"),
        ("--set noise", "KEY=VALUE"),
        ("--set seed.x=1", "no options"),
        ("--oracle ppo --set oracle.learning_rat=1", "Did you mean 'learning_rate'"),
        ("--oracle ppo --set oracle.policy=Nope", "refused"),
        ("--oracle ppo --set oracle.n_steps=1e12", "GB of memory"),
        ("--game beach-bar-2d --size 100000", "GB of memory"),
        ("--size 100000 --horizon 100 --iterations 100000", "GB of memory"),
        ("--solver newton --simulator sampled", "exact payoffs"),
        ("--game linear-quadratic", "unknown game option 'size'"),
        ("--loop papers", "Did you mean 'paper'"),
        ("--config missing.toml", "cannot read missing.toml"),
        ("--colour", "unrecognized"),
    ],
)
def test_bad_input_is_one_line_and_status_2_and_leaves_nothing(
    arguments, message, tmp_path, capsys
):
    assert cli("train", *QUICK, *arguments.split(), "--out", tmp_path / "run") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"size = 8\nsize = \n", "line 2"),
        (b"# caf\xe9\n", "line 1: not UTF-8"),
        (b"size = 8\n[game]\nsize = 9\n", "given twice"),
        (b"[sweep]\nseed = [1]\n", "mfg-egta sweep"),
        (b"oracle = 3\n", "must be a name"),
        (b"\n", "is empty"),
        (b" " * (2**24 + 1), "larger than the limit"),
        (b'{"seed": 1, "seed": 2}', "'seed' is given twice"),
        (b'[game]\nname = "chasing"\nmap = "maps\\room.txt"\n', "write a path with /"),
        (b'out = "runs\\new"\n', "write a path with /"),
        (b"game" + b".a" * 40_000 + b" = 1\n", "nested 16 deep"),
        (b"[game" + b'."a"' * 40_000 + b"]\n", "nested 16 deep"),
        (b'{"game":' + b'{"a":' * 2000 + b"1" + b"}" * 2001, "nested 16 deep"),
        (b"[hyperparameters]\ngamma = 1\n", "set them under [oracle]"),
    ],
    ids=range(14),
)
def test_a_bad_config_file_is_explained(data, message, tmp_path, capsys):
    (tmp_path / "job.toml").write_bytes(data)
    assert cli("train", "--config", tmp_path / "job.toml", "--out", tmp_path / "run") == 2
    assert message in capsys.readouterr().err


@pytest.mark.usefixtures("no_reports")
def test_a_run_is_never_overwritten(tmp_path, capsys):
    assert cli("train", *QUICK, "--iterations", 1, "--out", tmp_path) == 0
    before = rows(tmp_path)
    assert cli("train", *QUICK, "--iterations", 2, "--out", tmp_path) == 2
    assert "already holds a run" in capsys.readouterr().err
    assert rows(tmp_path) == before


@pytest.mark.usefixtures("no_reports")
def test_pairs_and_windows_paths_are_read_as_people_write_them(tmp_path):
    (tmp_path / "maps").mkdir()
    (tmp_path / "maps/room.txt").write_text("B..\n...\n")
    (tmp_path / "a.toml").write_text(
        "[game]\nname = 'beach-bar-2d'\nmap = 'maps\\room.txt'\nbar = [2, 1]"
    )
    flags = ["--method", "fp", "--iterations", 0, "--config", tmp_path / "a.toml"]
    assert cli("train", *flags, "--out", tmp_path / "a") == 0
    assert cli("train", *flags, "--set", "game.bar=(1,0)", "--out", tmp_path / "b") == 0
    assert [config_of(tmp_path / name)["game"]["bar"] for name in "ab"] == [[2, 1], [1, 0]]


@pytest.mark.parametrize("activation", ["Tanh", "torch.nn:Tanh", torch.nn.Tanh])
def test_a_run_holds_classes_and_records_what_sb3_trained_with(activation, tmp_path):
    network = {"activation_fn": activation, "optimizer_class": "RMSprop"}
    oracle = {"name": "ppo", "steps": 200, "policy_kwargs": network, "save_dir": "models"}
    egta.train(tmp_path, size=4, horizon=2, iterations=1, oracle=oracle)
    model, record = (
        PPO.load(tmp_path / "models/population-0-reply-1.zip"),
        config_of(tmp_path)["hyperparameters"],
    )
    assert (model.policy.activation_fn, type(model.policy.optimizer)) == (
        torch.nn.Tanh,
        torch.optim.RMSprop,
    )
    for key in ("n_envs", "n_steps", "batch_size", "n_epochs", "gamma", "ent_coef", "vf_coef"):
        assert record[key] == getattr(model, key)
    assert record["policy_kwargs"]["net_arch"] == model.policy.net_arch
    assert "<td>vf_coef</td><td>0.5</td>" in (tmp_path / "report.html").read_text()


@pytest.mark.usefixtures("no_reports")
def test_a_setting_with_no_effect_is_warned_of(tmp_path, capsys):
    with pytest.warns(UserWarning, match=r"does not use learning_rate.*oracle\.learning_rate"):
        egta.train(tmp_path / "a", size=4, horizon=2, iterations=0, learning_rate=0.1)
    config = config_of(tmp_path / "a")
    config["hyperparameters"]["ent_coef"] = 9
    (tmp_path / "edited.json").write_text(json.dumps(config))
    assert cli("train", "--config", tmp_path / "edited.json", "--out", tmp_path / "b") == 0
    assert "note: the oracle trains with ent_coef = 0.15" in capsys.readouterr().err


def test_list_version_and_examples(tmp_path, capsys):
    assert cli("list") == 0
    listing = capsys.readouterr().out
    assert all(word in listing for word in ("chasing-continuous", "td3", "newton", 'steps="auto"'))
    assert listing.count('steps="auto"') == 1
    assert "options of ppo, dqn, a2c, sac, td3, maskable-ppo, recurrent-ppo, qrdqn:" in listing
    assert max(map(len, listing.splitlines())) <= 80
    with pytest.raises(SystemExit):
        cli("--version")
    assert capsys.readouterr().out == f"mfg-egta {version('mfg-egta')}\n"
    assert cli("examples", tmp_path) == cli("examples", tmp_path) == 0
    shipped = {path.name: path.read_bytes() for path in (ROOT / "examples").glob("*.*")}
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == shipped
    (tmp_path / "sis.py").write_text("mine")
    assert (cli("examples", tmp_path), (tmp_path / "sis.py").read_text()) == (2, "mine")


@pytest.mark.parametrize(("number", "status"), [("SIGINT", 130), ("SIGTERM", 143)])
def test_an_error_that_an_interrupt_causes_is_that_interrupt(number, status, tmp_path):
    # The signal comes just as `np.savez` has opened a member, so it cannot close its archive.
    code = f"""
import signal, sys, zipfile
from egta.cli.main import main

def interrupted(*arguments, real=zipfile.ZipFile.open, **options):
    member = real(*arguments, **options)
    signal.raise_signal(signal.{number})

signal.signal(signal.SIGINT, signal.default_int_handler)
zipfile.ZipFile.open = interrupted
sys.exit(main(sys.argv[1:]))
"""
    command = [sys.executable, "-c", code, "train", *QUICK, "--out", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == status
    assert done.stderr.endswith(f"mfg-egta resume {tmp_path}\n")


def test_progress_fits_a_narrow_terminal(tmp_path):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 44))
    command = [sys.executable, "-m", "egta", "train", *QUICK, "--iterations", "3", "--out", "r"]
    environment = {k: v for k, v in os.environ.items() if k != "COLUMNS"} | {
        "PYTHONPATH": str(ROOT)
    }
    subprocess.run(command, cwd=tmp_path, stdout=theirs, env=environment, check=True)
    os.close(theirs)
    text = ""
    with os.fdopen(ours, errors="replace") as screen, contextlib.suppress(OSError):
        for line in screen:
            text += line
    assert "0/3 |" in text
    assert "capture" in text
    assert max(map(len, text.splitlines())) <= 44


@pytest.mark.parametrize("method", [egta.solve, egta.fictitious_play, egta.mirror_descent])
def test_a_python_call_shows_progress_only_if_asked(method, capsys):
    game = mfg_envs.make_game("beach-bar-1d", size=4, horizon=2)
    method(game, iterations=3)
    assert not capsys.readouterr().err
    result = method(game, iterations=3, progress=True)
    shown = capsys.readouterr().err.splitlines()[-1]
    assert shown.startswith("3/3")
    assert shown.rstrip().endswith(f"regret {result.regret:.4g}")
