"""Stepping the loop with `egta.iterate`, and hooking into it with a callback."""

import math
import pickle
from functools import partial

import numpy as np
import pytest

import egta
import mfg_envs
import oracles
from egta.empirical.linear import FeatureColumns
from tests.support.helpers import RandomGame, cli, rows, timeless, tiny
from tests.support.particle_games import RandomSearch, Steer

JOBS = {
    "pooled": lambda: {"game": tiny("beach-bar-1d"), "loop": egta.make_loop("auto", columns=2)},
    "paper": lambda: {"game": tiny("chasing"), "loop": "paper"},
    "coupled": lambda: {"game": RandomGame(coupled=True)},
    "stationary": lambda: {
        "game": mfg_envs.make_game("beach-bar-1d", size=6, horizon=math.inf, discount=0.9)
    },
    "particle": lambda: {
        "game": Steer(),
        "oracle": RandomSearch(),
        "simulator": egta.make_simulator("sampled", players=50, planner=False),
    },
}


def assert_same_result(found, expected):
    assert found.regret == expected.regret
    assert timeless(found.history) == timeless(expected.history)
    np.testing.assert_equal(found.mean_field.states, expected.mean_field.states)
    np.testing.assert_equal(found.outcomes, expected.outcomes)
    if isinstance(expected.policy, np.ndarray):
        np.testing.assert_equal(found.policy, expected.policy)
    else:
        np.testing.assert_equal(egta.rollout(found, 20).actions, egta.rollout(expected, 20).actions)


@pytest.mark.parametrize("job", JOBS)
def test_a_result_that_is_read_late_is_that_of_a_run_that_ended_there(job):
    results = list(egta.iterate(**JOBS[job](), iterations=5))
    assert [result.history[-1]["iteration"] for result in results[::-1]] == [5, 4, 3, 2, 1, 0]
    for iterations in (0, 3):
        expected = egta.solve(**JOBS[job](), iterations=iterations)
        assert_same_result(results[iterations], expected)
        assert_same_result(pickle.loads(pickle.dumps(results[iterations])), expected)


def test_an_earlier_result_starts_another_run_with_its_own_networks():
    game = tiny("beach-bar-1d")
    ppo = partial(oracles.make_oracle, "ppo", steps=1000)
    early = list(egta.iterate(game, oracle=ppo(), iterations=2))[1]
    ended = egta.solve(game, oracle=ppo(), iterations=1)
    warm = [egta.solve(game, oracle=ppo(), iterations=1, start=run) for run in (early, ended)]
    assert_same_result(*warm)


def test_nothing_runs_or_is_computed_before_it_is_asked_for(monkeypatch):
    calls = []
    game = RandomGame(coupled=False, outcomes=lambda t, crowd: calls.append(t) or {"one": 1})
    with pytest.raises(egta.InputError, match="iterations must be"):
        egta.iterate(game, iterations=-1)
    results = egta.iterate(game, iterations=10**3, tolerance=0)
    calls.clear()
    assert next(results).regret > next(results).regret
    assert not calls

    monkeypatch.setattr(FeatureColumns, "_occupancy_of", lambda *_: pytest.fail("computed"))
    unread = egta.iterate(tiny("beach-bar-1d"), loop="paper", iterations=3)
    assert len([result.regret for result in unread]) == 4


@pytest.mark.parametrize("method", [egta.solve, egta.fictitious_play, egta.mirror_descent])
@pytest.mark.parametrize(("stop", "last"), [(False, 2), (np.False_, 2), (None, 4), (0, 4)])
def test_a_callback_sees_every_result_and_only_false_stops_the_run(method, stop, last):
    game = tiny("beach-bar-1d")
    seen = []

    def callback(result):
        seen.append(result)
        return stop if len(seen) == 3 else None

    result = method(game, iterations=4, callback=callback)
    assert len(seen) == len(result.history) == last + 1
    assert_same_result(result, method(game, iterations=last))
    assert_same_result(seen[1], method(game, iterations=1))


def until_two(result):
    return len(result.history) != 3


@pytest.mark.usefixtures("no_reports")
def test_a_run_that_a_callback_stopped_is_reported_and_resumes(tmp_path):
    job = {"size": 6, "horizon": 4, "oracle": "exact", "iterations": 4}
    saved = []
    whole = tmp_path / "whole"
    egta.train(whole, **job, callback=lambda result: saved.append((result, egta.load_run(whole))))
    assert_same_result(*saved[2])

    flags = [f"--{key}={value}" for key, value in job.items()]
    hook = f"--callback={__name__}:until_two"
    assert cli("train", *flags, hook, "--out", tmp_path / "parts") == 0
    assert len(rows(tmp_path / "parts")) == 3
    assert (tmp_path / "parts/report.html").exists()
    assert cli("resume", tmp_path / "parts", hook) == 0
    assert timeless(rows(tmp_path / "parts")) == timeless(rows(whole))


def test_a_callback_that_is_no_function_is_refused_at_once(tmp_path, capsys):
    for call in (partial(egta.solve, tiny("chasing")), partial(egta.train, tmp_path / "run")):
        with pytest.raises(egta.InputError, match="callback must be a function"):
            call(callback=3)
    assert cli("train", "--callback", "nowhere:f", "--out", tmp_path / "run") == 2
    assert "cannot load 'nowhere:f'" in capsys.readouterr().err
    assert not (tmp_path / "run").exists()
