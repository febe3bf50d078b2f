import csv
import pickle
import warnings
import weakref

import numpy as np
import pytest

import egta
import mfg_envs
from benchmarks import textbook
from egta.history import advice_on, status_of
from egta.kinds.base import Profile
from tests.support.helpers import RandomGame, cli
from tests.support.outputs import Page

BEACH = mfg_envs.make_game("beach-bar-1d", size=10, horizon=5)


def history(regrets, **more):
    return [{"iteration": k, "regret": r, "values": [-5.0], **more} for k, r in enumerate(regrets)]


def status(rows, tolerance=None):
    return status_of(rows, rows[-1], tolerance)


def advice(rows, tolerance=None, method="egta", solver="rd"):
    return advice_on(rows, rows[-1], tolerance, method, solver)


@pytest.mark.parametrize(
    ("regrets", "tolerance", "expected"),
    [
        ([4], None, "improving"),
        ([4, 4, 4], None, "improving"),
        ([4, 4, 4, 4], None, "stalled"),
        ([4, 2, 1, 0.5], 0.5, "converged"),
        ([4, 2, 1, 0.5], 0.1, "improving"),
        ([4, 1e-12], None, "converged"),
        ([4, 1e-12], 0, "improving"),
        ([4, 1e-7], None, "improving"),
        ([k**-0.5 for k in range(1, 300)], None, "improving"),
        ([4, 0.015, 0.02, 0.05, 0.03, 0.11], None, "stalled"),
    ],
)
def test_the_status_follows_the_curve_of_regret(regrets, tolerance, expected):
    assert status(history(regrets), tolerance) == expected


def test_an_estimate_or_a_large_constant_in_the_rewards_is_no_convergence():
    assert status(history([4, 0], regret_low=0, regret_high=1)) == "improving"
    assert status(history([4, 0], regret_low=0, regret_high=1), 2) == "no gain found"
    assert status(history([4, 0.01], values=[1e8])) == "improving"
    assert status(history([0.5], values=[1e4]), 1) == "improving"


@pytest.mark.parametrize("more", [{"judged": False}, {"ever_gained": [True, False]}])
def test_an_estimate_that_shows_nothing_meets_no_tolerance(more):
    assert status(history([4, 0], regret_low=0, regret_high=1, **more), 2) == "improving"


def test_an_env_games_stall_rests_on_judged_rows():
    unjudged = history([0] * 6, regret_low=0, regret_high=0, ever_gained=[True])
    assert status(unjudged) == "improving"
    assert status([row | {"judge_steps": 10**6} for row in unjudged]) == "stalled"


class Scaled(RandomGame):
    scale = 1e-16

    def reward(self, *arguments):
        return self.scale * super().reward(*arguments)


def test_newtons_method_solves_tiny_rewards():
    result = egta.solve(Scaled(False), solver="newton", iterations=5)
    assert result.regret < 0.1 * result.history[0]["regret"]


def test_tiny_rewards_are_no_convergence():
    assert egta.solve(Scaled(False), iterations=0).status == "improving"
    with pytest.warns(UserWarning, match="loose for rewards of this size"):
        assert egta.solve(Scaled(False), tolerance=1e-6).status == "improving"


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"capture": 0.1, "empirical_regret": 1}, "try the oracle exact, or raise oracle.steps"),
        ({"capture": 1, "empirical_regret": 1}, "Raise solver.steps, or try the solver newton"),
        ({"empirical_regret": 1, "rollouts": 9}, "Raise solver.steps."),
        ({"capture": 1, "empirical_regret": 0.01}, "lacks good strategies"),
        ({"regret_low": 0, "regret_high": 2}, "raise simulator.players"),
    ],
)
def test_a_stall_names_its_cause(more, words):
    assert words in advice(history([1, 1, 1, 1], **more))


def test_advice_suits_the_method_and_the_solver():
    rows = history([1, 1, 1, 1], empirical_regret=1)
    for method in ("fp", "omd", "self-play", "munchausen"):
        assert "solver" not in advice(rows, method=method)
    assert "newton" not in advice(rows, solver="newton")


def test_a_tolerance_below_rounding_error_is_named():
    assert "rounding error" in advice(history([4, *[1e-15] * 4]), 0)


def test_a_stalled_baseline_warns_and_gives_its_last_iterate():
    cyclic = 20 * np.array([[0, -1, 1], [1, 0, -1], [-1, 1, 0]])
    game = mfg_envs.make_game("chasing", size=3, horizon=4, reward_matrix=cyclic)
    with pytest.warns(UserWarning, match="has stalled"):
        result = egta.mirror_descent(game, iterations=30, learning_rate=3)
    assert "status='stalled'" in str(result)
    assert (result.iteration, result.regret) == (30, result.history[-1]["regret"])


def test_a_run_that_makes_progress_does_not_warn():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        results = list(egta.iterate(BEACH, tolerance=0.01))
    assert [result.status for result in results[-2:]] == ["improving", "converged"]
    assert pickle.loads(pickle.dumps(results[-1])).status == "converged"


@pytest.mark.usefixtures("no_figure_files")
def test_a_sweep_a_report_and_an_opened_run_give_the_status(tmp_path):
    job = tmp_path / "job.toml"
    job.write_text(
        'oracle = "exact"\niterations = 4\n[game]\nname = "beach-bar-1d"\nsize = 6\nhorizon = 3\n'
        "[sweep]\ntolerance = [0.0, 0.2]\n"
    )
    assert cli("sweep", job, "--out", tmp_path / "out") == 0
    with (tmp_path / "out/summary.csv").open(encoding="utf-8-sig") as file:
        cells = list(csv.DictReader(file))
    assert [cell["convergence"] for cell in cells] == ["improving", "converged"]
    for cell in cells:
        folder = tmp_path / "out" / cell["cell"]
        assert egta.load_run(folder).status == cell["convergence"]
        assert cell["convergence"] in Page(folder / "report.html").text


def test_outcome_ranges_span_the_last_five_iterations_even_across_a_resume(tmp_path):
    game = textbook.Epidemic(horizon=8, rates=3)
    recent = [result.outcomes for result in egta.iterate(game, iterations=7)][-5:]
    egta.train(tmp_path, game=game, oracle="exact", iterations=5)
    resumed = egta.train(tmp_path, game=game, oracle="exact", iterations=7)
    for result in (egta.solve(game, iterations=7), resumed, egta.load_run(tmp_path)):
        assert result.outcome_ranges.keys() == recent[0].keys()
        for name, (low, high) in result.outcome_ranges.items():
            np.testing.assert_allclose(low, np.min([table[name] for table in recent], axis=0))
            np.testing.assert_allclose(high, np.max([table[name] for table in recent], axis=0))
    assert "range over the last 5 iterations" in Page(tmp_path / "report.html").text


def test_outcome_ranges_keep_no_earlier_solution_in_memory(monkeypatch):
    alive = weakref.WeakSet()
    counts = []
    mean_outcomes = Profile.mean_outcomes

    def counting(profile):
        alive.add(profile)
        counts.append(len(alive))
        return mean_outcomes(profile)

    monkeypatch.setattr(Profile, "mean_outcomes", counting)
    egta.solve(BEACH, iterations=6)
    assert counts == [1, 1, 1, 1]


def test_a_range_over_too_few_iterations_comes_with_a_warning():
    with pytest.warns(UserWarning, match="only 2 of 5"):
        assert egta.solve(BEACH, iterations=1).outcome_ranges


def reservation_wages(game, discount):
    """The wages that a worker accepts, by value iteration."""
    search = 0.0
    for _ in range(2000):
        accepting = game.wages / (1 - discount)
        search = game.benefit + discount * np.maximum(accepting, search).mean()
    return game.wages[accepting >= search]


@pytest.mark.parametrize("options", [{}, {"offers": 25, "benefit": 5.0, "discount": 0.9}])
def test_a_choice_in_a_transient_state_must_be_right_before_a_run_converges(options):
    game = textbook.McCall(**options)
    result = egta.solve(game, tolerance=1e-6)
    assert result.history[0]["regret"] < 1e-12
    assert result.status == "converged"
    accepted = reservation_wages(game, options.get("discount", 0.95))
    assert result.outcomes["wage"] == pytest.approx(accepted.mean(), abs=1e-3)
    with pytest.warns(UserWarning, match="leaves empty"):
        assert egta.solve(game, iterations=0).status == "improving"


def test_an_empty_state_that_nobody_reaches_does_not_count():
    game = textbook.McCall()
    game.initial = np.eye(20)[[15]]
    assert egta.solve(game, tolerance=1e-9).history[-1]["iteration"] == 0
