"""The benchmarks' harness. `make test` also runs every benchmark, at a tiny size."""

import ast
import json
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import egta
import mfg_envs
import oracles
from benchmarks import games, truth
from benchmarks.harness import command, pages, results
from benchmarks.harness.job import PRODUCT, ROOT, Job, source_files
from benchmarks.harness.scheduler import run_jobs
from benchmarks.harness.tables import number
from benchmarks.measures import particles
from benchmarks.suite import BENCHMARKS
from examples.charging import Charging
from examples.exploration import Exploration

PACKAGES = {package.__name__: package for package in (egta, mfg_envs, oracles)}
QUICK_PLANNER = {
    "oracle": oracles.make_oracle("planner", states=256),
    "simulator": egta.make_simulator("sampled", players=100, planner=False),
}


def private_names(source):
    """What the code takes from our packages beside their `__all__`, and its private attributes."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            for alias in node.names:
                package = alias.name.partition(".")[0]
                if package in PACKAGES and (alias.asname or alias.name != package):
                    yield alias.name
        elif isinstance(node, ast.ImportFrom) and node.module.partition(".")[0] in PACKAGES:
            public = PACKAGES[node.module].__all__ if node.module in PACKAGES else ()
            yield from (alias.name for alias in node.names if alias.name not in public)
        elif isinstance(node, ast.Attribute):
            owner = getattr(node.value, "id", None)
            is_unlisted = owner in PACKAGES and node.attr not in PACKAGES[owner].__all__
            is_hidden = node.attr.startswith("_") and owner != "self"
            if (is_unlisted or is_hidden) and not node.attr.startswith("__"):
                yield node.attr


def test_benchmarks_use_public_names_alone():
    for path in (ROOT / "benchmarks").rglob("*.py"):
        # Ablations patch mechanisms out, and the others compute a truth from our internals.
        exempt = ("ablation", "env_games", "env_truth", "master")
        is_exempt = path.parent.name == "measures" and path.stem in exempt
        assert is_exempt or not list(private_names(path.read_text("utf-8"))), path
    for line in (
        "import egta.result",
        "from egta.result import Result",
        "egta.history",
        "r._run_data",
    ):
        assert list(private_names(line)), line


def test_the_pages_show_the_committed_results():
    for page, text in pages.rendered(ROOT).items():
        assert (ROOT / page).read_text("utf-8") == text, "run python -m benchmarks --render"


@pytest.mark.parametrize("name", BENCHMARKS)
def test_the_committed_results_are_of_todays_jobs_and_pass_their_checks(name):
    benchmark, stored = BENCHMARKS[name], results.read(pages.results_path(ROOT, name))
    listed = [(job.name, job.label, job.arguments) for job in benchmark.jobs(smoke=False)]
    assert [(job["function"], job["label"], job["arguments"]) for job in stored["jobs"]] == listed
    if hasattr(benchmark, "failures"):
        assert not list(benchmark.failures(results.runs_of(stored), smoke=False))


def test_the_whole_set_is_planned_to_fit_in_two_hours_on_two_cores():
    jobs = [job for benchmark in BENCHMARKS.values() for job in benchmark.jobs(smoke=False)]
    assert sum({str(job): job.seconds for job in jobs}.values()) < 2 * 2 * 3600


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.001749, "0.0017"),
        (0.0996, "0.10"),
        (5.26, "5.3"),
        (9.97, "10"),
        (1234.5, "1,234"),
        (-0.52, "-0.52"),
        (7, "7"),
        (0.0, "0"),
        (1.4e-7, "1.4e-07"),
        (3e-14, "under 1e-9"),
    ],
)
def test_numbers_keep_two_digits(value, text):
    assert number(value) == text


def note(folder, name, pause=0.0):
    """A job that leaves a file at each call."""
    began = time.monotonic()
    time.sleep(pause)
    Path(folder, f"{name}-{os.getpid()}").touch()
    return {"began": began, "ended": time.monotonic()}


def fail(is_crash):
    if is_crash:
        os._exit(7)
    raise ValueError("a broken job")


def allocate(megabytes):
    return {"sum": np.ones(megabytes * 125_000).sum()}


@pytest.fixture
def noted(tmp_path):
    """Makes a job of `note`. The scheduler's changes to the environment are undone afterwards."""
    environment = dict(os.environ)
    (tmp_path / "calls").mkdir()
    yield lambda name, pause=0.0, **options: Job(
        note, {"folder": str(tmp_path / "calls"), "name": name, "pause": pause}, 1, **options
    )
    os.environ.clear()
    os.environ.update(environment)


def calls(tmp_path):
    return sorted(path.name.partition("-")[0] for path in (tmp_path / "calls").iterdir())


@pytest.mark.xdist_group("benchmarks")
def test_a_shared_job_runs_once_and_a_cut_off_run_goes_on(noted, tmp_path):
    first = run_jobs([noted("a"), noted("a", label="again"), noted("b", 60)], tmp_path / "cache", 2)
    assert next(first).job.arguments["name"] == "a"
    first.close()
    outcomes = list(run_jobs([noted("a"), noted("c")], tmp_path / "cache", 2))
    assert [outcome.was_cached for outcome in outcomes] == [True, False]
    assert calls(tmp_path) == ["a", "c"]


@pytest.mark.xdist_group("benchmarks")
def test_a_job_that_runs_alone_overlaps_no_other(noted, tmp_path):
    jobs = [noted("a", 0.2), noted("alone", 0.2, runs_alone=True), noted("b", 0.2)]
    alone, *others = run_jobs(jobs, tmp_path / "cache", 2)
    assert alone.job.runs_alone
    assert min(other.result["began"] for other in others) > alone.result["ended"]


@pytest.mark.xdist_group("benchmarks")
@pytest.mark.usefixtures("noted")
def test_peak_memory_is_that_of_the_job_alone(tmp_path):
    jobs = [Job(allocate, {"megabytes": size}, 1, measures_memory=True) for size in (300, 100)]
    large, small = (outcome.result["peak_mb"] for outcome in run_jobs(jobs, tmp_path, 1))
    assert large - small == pytest.approx(200, abs=20)


@pytest.mark.xdist_group("benchmarks")
def test_each_kind_of_failure_is_reported_and_stops_no_other(noted, tmp_path, monkeypatch, capsys):
    def benchmark(*jobs, **more):
        return SimpleNamespace(jobs=lambda smoke: list(jobs), tables=lambda runs: {}, **more)

    suite = {
        "raises": benchmark(Job(fail, {"is_crash": False}, 1), noted("a")),
        "crashes": benchmark(Job(fail, {"is_crash": True}, 1)),
        "lacks": benchmark(noted("b", peers=("no-such-peer",))),
        "wrong": benchmark(noted("a"), failures=lambda runs, smoke: ["it disagrees"]),
        "good": benchmark(noted("c")),
    }
    monkeypatch.setattr(command, "BENCHMARKS", suite)
    monkeypatch.setattr(pages, "BENCHMARKS", suite)
    monkeypatch.setattr(pages, "write_pages", lambda root: None)
    assert command.main(["--smoke", "--out", str(tmp_path)]) == 1

    progress, _, problems = capsys.readouterr().out.rpartition("\nFAILED\n")
    assert "ValueError: a broken job" in progress
    assert "status 7" in progress
    assert "needs no-such-peer" in problems
    assert set(re.findall(r"^(\w+):", problems, re.MULTILINE)) == set(suite) - {"good"}
    assert set(pages.stored_results(tmp_path)) == {"wrong", "good"}
    assert calls(tmp_path) == ["a", "c"]
    stored = json.loads(pages.results_path(tmp_path, "good").read_text())
    assert {"commit", "dirty", "machine", "versions", "seeds"} < set(stored)


def test_only_a_change_to_what_is_measured_changes_a_key(tmp_path):
    for folder in (*PRODUCT, "benchmarks"):
        ignored = shutil.ignore_patterns("__pycache__", ".cache")
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=ignored)
    code = (
        "from benchmarks.harness.job import Job; from benchmarks.measures.solving import solve;"
        "print(Job(solve, {}, 1).key)"
    )

    def key_after(*paths):
        for path in paths:
            with (tmp_path / path).open("a") as file:
                file.write("# changed\n")
        return subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path)

    first = key_after()
    assert key_after("benchmarks/suite/rl.py", "benchmarks/harness/tables.py") == first
    assert key_after("oracles/exact.py") != first

    hashed = {path.relative_to(ROOT).as_posix() for path in source_files(Path(particles.__file__))}
    assert hashed > {
        *("benchmarks/measures/solving.py", "benchmarks/games.py", "benchmarks/truth.py"),
        *("examples/four-rooms.toml", "mfg_envs/tabular/maps/four-rooms.txt", "egta/api.py"),
    }


def test_the_crowd_on_every_path_is_that_of_the_games_own_rollout():
    game = games.make(games.SHOCKED, {"horizon": 3})
    simulator = egta.make_simulator("sampled", players=100, planner=False, scenarios=8)
    result = egta.solve(game, iterations=1, **QUICK_PLANNER | {"simulator": simulator})
    for ours in particles.play_every_path(game, result, 5000):
        played = egta.rollout(result, 10_000, shocks=ours.shocks)
        assert ours.signals == pytest.approx(played.signals, abs=0.04)
        assert ours.states.std(axis=2) == pytest.approx(played.states.std(axis=2), abs=0.04)


def test_four_rooms_has_openspiels_regret():
    game = Exploration()
    assert egta.evaluate(game, game.uniform_policy()).regret == pytest.approx(167.6604, abs=5e-5)


def test_the_truth_of_charging_is_that_of_trying_every_plan():
    game = Charging(horizon=3, unit=0.2)
    rng = np.random.default_rng(0)
    start, actions = game.start(20, rng, 0), rng.integers(3, size=(3, 20))
    crowds = [SimpleNamespace(weights=[np.full(20, 0.05)], actions=[now]) for now in actions]

    def returns(plan):
        states, total = start, 0.0
        for t, crowd in enumerate(crowds):
            price, taken = game.summary(t, crowd), np.broadcast_to(plan[t], 20)
            total = total + game.reward(t, states, taken, price, 0)
            states = game.move(t, states, taken, price, rng, 0)
        return total + game.shortfall(states, None, 0)

    best = np.max([returns(plan) for plan in np.ndindex(3, 3, 3)], axis=0)
    played = SimpleNamespace(states=start[None, None], actions=actions[None])
    assert truth.charging_regret(game, played) == pytest.approx((best - returns(actions)).mean())


def test_the_value_of_a_table_is_that_of_evaluate():
    game = games.make("1-D(10, 10)")
    policy = np.random.default_rng(0).dirichlet(np.ones(3), game.policy_shape[:3])
    score = egta.evaluate(game, policy)
    assert truth.tabular_value(game, score.mean_field, policy[0]) == pytest.approx(score.values[0])
