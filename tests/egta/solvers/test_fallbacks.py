"""The default solver on models in which the secant method stalls."""

import numpy as np
import pytest

import egta
import mfg_envs
from benchmarks import textbook
from egta.history import Limits
from egta.psro import EGTA
from egta.solvers.base import simulate
from egta.solvers.newton import newton


@pytest.mark.parametrize("change", [0, 1e-13, 1e-11, 1e-9, 1e-3])
def test_the_bottleneck_is_solved_although_its_support_exceeds_the_limit_on_columns(change):
    game = textbook.Bottleneck(slots=30, capacity=0.7 + change)
    few_columns = egta.make_loop("auto", columns=4)
    result = egta.solve(game, iterations=30, tolerance=1e-6, loop=few_columns)
    assert result.status == "converged"
    assert np.count_nonzero(result.policy > 1e-3) > 4
    np.testing.assert_allclose(result.policy, egta.reference_equilibrium(game).policy, atol=1e-4)


def test_the_bond_market_of_huggetts_economy_clears():
    game = textbook.Huggett(points=20)
    result = egta.solve(game, iterations=80, tolerance=1e-7)
    assert result.status == "converged"
    assert result.mean_field.occupancy[0, 0].sum(axis=0) @ game.assets == pytest.approx(0, abs=1e-5)


def test_poor_play_in_empty_states_does_not_freeze_a_stationary_run():
    game = textbook.SlopedAiyagari(points=50, max_assets=30, penalty=100)
    assert egta.solve(game, iterations=80, tolerance=1e-4).status == "converged"


@pytest.mark.usefixtures("no_figure_files")
def test_a_run_resumes_after_newtons_method_as_if_it_had_never_stopped(tmp_path):
    settings = {"game": textbook.Bottleneck(slots=60, capacity=0.8), "oracle": "exact"}
    whole = egta.solve(iterations=24, **settings).history
    first = next(row["iteration"] for row in whole if row.get("solver_algorithm") == "newton")
    for iterations in (first, first + 3, 24):
        resumed = egta.train(tmp_path, iterations=iterations, **settings)
    assert [row["weights"] for row in resumed.history] == [row["weights"] for row in whole]


@pytest.mark.parametrize("name", ["beach-bar-1d", "beach-bar-2d", "chasing"])
def test_the_papers_games_need_no_fallback(name):
    history = egta.solve(mfg_envs.make_game(name)).history
    assert {row["solver_algorithm"] for row in history[1:]} == {"secant"}


@pytest.mark.parametrize("more", [{"horizon": 4}, {"horizon": np.inf, "discount": 0.8}])
def test_the_game_without_regions_has_the_same_mixtures(more):
    method = EGTA(mfg_envs.make_game("chasing", size=3, **more), "exact", "", None, 0, "auto")
    for _ in range(3):
        method.step(Limits(9))
    empirical = method.empirical
    rng = np.random.default_rng(0)
    weights = empirical.simplices.normalise(rng.random(empirical.simplices.size))
    game, start, in_whole_game = empirical.without_regions(weights)
    assert len(game.simplices.sizes) == 3
    np.testing.assert_allclose(in_whole_game(start), weights, atol=1e-14)
    other = game.simplices.normalise(rng.random(game.simplices.size))
    np.testing.assert_allclose(
        game.payoffs(other)[0].states, empirical.payoffs(in_whole_game(other))[0].states, atol=1e-12
    )


def test_an_economy_with_a_penalty_converges():
    game = textbook.SlopedAiyagari(points=50, max_assets=30, penalty=100)
    result = egta.solve(game, iterations=40, tolerance=1e-6)
    assert result.history[1]["solver_algorithm"] == "newton"
    assert result.status == "converged"


def test_a_stationary_run_seldom_repeats_a_failed_attempt(monkeypatch):
    attempts = []

    def fail(problem, regret):
        attempts.append(regret)
        return simulate(problem.empirical, problem.previous)

    monkeypatch.setattr("egta.solvers.surrogate._by_newton", fail)
    game = mfg_envs.make_game("beach-bar-1d", size=12, horizon=np.inf, discount=0.9)
    egta.solve(game, solver=egta.make_solver("surrogate-rd", steps=2), iterations=12)
    assert len(attempts) == 2


def test_newtons_method_leaves_most_strategies_without_weight_alone(monkeypatch):
    loop = EGTA(textbook.Bottleneck(slots=200), None, "newton", None, 0, "paper")
    empirical = loop.empirical
    for slot in range(200):
        empirical.add(0, np.array([[slot]]))
    sizes = []
    restrict = empirical.restrict
    monkeypatch.setattr(empirical, "restrict", lambda k: sizes.append(k.sum()) or restrict(k))
    newton(empirical, np.eye(200)[125], tolerance=0, steps=1)
    assert sizes == [17]
