"""A small stored run of each kind that formats 4 and 5 added."""

import json
import shutil

import numpy as np
import pytest

import egta
from tests.support.helpers import ROOT, cli, rows

pytestmark = pytest.mark.usefixtures("no_reports", "no_unpickling")


def stored(name, tmp_path, version=4):
    return shutil.copytree(ROOT / f"tests/data/run-v{version}-{name}", tmp_path / "run")


@pytest.mark.parametrize(
    ("name", "state"),
    [
        ("env", 0),
        ("self-play-strategies", [0.0]),
        ("self-play", 1),
        ("munchausen", 1),
        ("newton-fallback", 0),
        ("stationary", 1),
    ],
)
def test_it_opens_acts_and_resumes(name, state, tmp_path):
    folder = stored(name, tmp_path)
    recorded = rows(folder)
    result = egta.load_run(folder, trust=True)
    assert result.history == recorded
    assert len(result.act(0, [state])) == 1
    stored_arrays = np.load(folder / "equilibrium.npz")
    series = np.array(list(result.outcomes.values()))[:, None]  # (outcomes, 1, T)
    recent = np.concatenate([stored_arrays["earlier_outcomes"], series], axis=1)
    assert recent.shape[1] == min(len(recorded), 5)
    ranges = np.array(list(result.outcome_ranges.values()))
    np.testing.assert_array_equal(
        ranges, np.stack([recent.min(axis=1), recent.max(axis=1)], axis=1)
    )
    assert (ranges[:, 0] < ranges[:, 1]).any()
    assert cli("resume", folder, "--iterations", len(recorded)) == 0
    assert rows(folder)[:-1] == recorded


def test_older_self_play_resumes_with_no_note_of_a_changed_entropy_bonus(tmp_path, capsys):
    assert cli("resume", stored("self-play", tmp_path), "--iterations", 2) == 0
    assert "ent_coef" not in capsys.readouterr().err


@pytest.mark.parametrize("name", ["optimum", "logit"])
def test_a_direct_solution_opens_and_its_config_repeats(name, tmp_path):
    folder = stored(name, tmp_path)
    result = egta.load_run(folder)
    assert result.status == "converged"
    assert (result.tolls is not None) == (name == "optimum")
    assert cli("train", "--config", folder / "config.json", "--out", tmp_path / "again") == 0
    np.testing.assert_allclose(egta.load_run(tmp_path / "again").policy, result.policy, atol=1e-6)


def test_a_small_change_to_the_rewards_of_an_older_env_run_is_noticed(tmp_path, capsys):
    folder = stored("env", tmp_path)
    config = json.loads((folder / "config.json").read_text())
    config["game"]["cost"] *= 1.05
    (folder / "config.json").write_text(json.dumps(config))
    assert cli("resume", folder) == 2
    assert "earn other rewards" in capsys.readouterr().err


def test_a_run_keeps_an_earlier_solution_that_was_better(tmp_path):
    folder = stored("best", tmp_path, 5)
    recorded = rows(folder)
    least = min(row["regret"] for row in recorded)
    assert egta.load_run(folder).regret == least < recorded[-1]["regret"]
    assert cli("resume", folder, "--iterations", len(recorded)) == 0
    assert rows(folder)[:-1] == recorded
    assert egta.load_run(folder).regret <= least


def test_a_masked_run_that_a_callback_stopped_opens_acts_and_resumes(tmp_path):
    folder = stored("stopped", tmp_path, 5)
    recorded = rows(folder)
    assert "regret_before_judge" in recorded[-1]
    actions = egta.load_run(folder, trust=True).act(0, [(0, [True, True, False])] * 100)
    assert actions.max() < 2
    assert cli("resume", folder, "--iterations", len(recorded)) == 0
    assert rows(folder)[:-1] == recorded


def test_a_master_policy_plays_as_it_did_and_resumes(tmp_path):
    folder = stored("master", tmp_path, 5)
    recorded = rows(folder)
    result = egta.load_run(folder)
    with np.load(folder / "equilibrium.npz") as arrays:
        start, policy = arrays["held_out_states"][0, :, 0], arrays["held_out_policy"][0]
    np.testing.assert_allclose(result.policy_from(start), policy, atol=1e-4)
    assert cli("resume", folder, "--iterations", len(recorded)) == 0
    assert rows(folder)[:-1] == recorded


def test_a_run_with_stored_steps_goes_on_from_them(tmp_path):
    folder = stored("steps", tmp_path, 5)
    recorded = rows(folder)
    assert len(egta.load_run(folder, trust=True).act(0, [0])) == 1
    assert cli("resume", folder, "--iterations", len(recorded)) == 0
    *earlier, last = rows(folder)
    assert earlier == recorded
    assert last["stored_steps"] > recorded[-1]["stored_steps"] > 0
