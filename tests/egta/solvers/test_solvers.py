import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import egta
import mfg_envs
import oracles
from egta.empirical.base import Simplices
from egta.empirical.tabular import TabularEmpiricalGame
from egta.solvers import surrogate_network
from egta.solvers.base import Point
from egta.solvers.newton import LinearisedGame
from egta.solvers.replicator import Replicator
from egta.solvers.surrogate_network import SurrogateNetwork
from examples import sis
from tests.support.helpers import TINY, RandomGame, plain_value, timeless, tiny
from tests.support.tabular_games import Queues

SOLVERS = ["fp", "rd", "regularized-rd", "surrogate-rd", "newton"]
RING = mfg_envs.make_game("beach-bar-1d", size=30, horizon=15)
ROCK_PAPER_SCISSORS = np.array([[0, -1, 1], [1, 0, -1], [-1, 1, 0]])
CYCLIC = mfg_envs.make_game("chasing", size=4, horizon=8, reward_matrix=50 * ROCK_PAPER_SCISSORS)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("oracle", ["exact", "ppo", "dqn"])
@pytest.mark.parametrize("name", TINY)
def test_everything_runs_together_and_repeats(name, oracle, solver):
    game = tiny(name)
    made = oracles.make_oracle(oracle, **({} if oracle == "exact" else {"steps": 300}))
    options = {"oracle": made, "solver": egta.make_solver(solver, steps=30), "iterations": 2}
    first, second = (egta.solve(game, seed=3, **options) for _ in range(2))
    assert timeless(first.history) == timeless(second.history)
    assert [row["iteration"] for row in first.history] == [0, 1, 2]
    assert first.history[0]["regret"] == pytest.approx(
        egta.evaluate(game, game.uniform_policy()).regret
    )
    assert first.regret == pytest.approx(egta.evaluate(game, first.policy).regret, abs=1e-10)
    assert first.history[-1]["env_steps"] == (oracle != "exact") * 600 * game.n_populations


@pytest.mark.parametrize("scale", [1e-3, 1, 1e6])
@pytest.mark.parametrize("solver", SOLVERS)
def test_solvers_find_a_closed_form_at_any_reward_scale(solver, scale):
    result = egta.solve(Queues(scale), solver=solver, iterations=12)
    expected = np.exp(Queues.appeal) / np.exp(Queues.appeal).sum()
    np.testing.assert_allclose(
        result.policy[0, 0, 0], expected, atol=1e-3 if solver == "fp" else 1e-5
    )


@given(
    st.lists(st.lists(st.floats(-1e150, 1e150), min_size=5, max_size=5), min_size=1, max_size=6),
    st.none() | st.floats(1e-300, 1e300),
)
def test_no_step_leaves_the_simplex(utilities, step_size):
    simplices = Simplices([2, 3])
    weights = simplices.uniform()
    replicator = Replicator(simplices, weights, step_size)
    for row in utilities:
        weights = replicator.step(Point(simplices, weights, np.array(row)))
        assert (weights > 0).all()
        np.testing.assert_allclose(simplices.sums(weights), 1)


def test_a_small_step_is_the_papers_euler_step():
    weights, utilities = np.array([0.2, 0.3, 0.5]), np.array([1.0, 3.0, 2.0])
    simplices = Simplices([3])
    stepped = Replicator(simplices, weights, 1e-6).step(Point(simplices, weights, utilities))
    expected = weights * (utilities - weights @ utilities)
    np.testing.assert_allclose((stepped - weights) / 1e-6, expected, atol=1e-6)


def test_fp_weights_count_from_one():
    result = egta.solve(Queues(), solver=egta.make_solver("fp", steps=1), iterations=1)
    assert result.history[1]["weights"] == [[2 / 3, 1 / 3]]


@pytest.mark.parametrize("solver", ["fp", "rd"])
def test_the_primary_method_queries_every_strategy_at_each_of_1000_steps(solver):
    history = egta.solve(RING, solver=solver, iterations=3).history
    assert [row["utility_queries"] for row in history] == [0, 2000, 5000, 9000]


@pytest.mark.parametrize("solver", ["fp", "rd", "regularized-rd"])
def test_a_repeated_reply_is_not_added_and_the_solver_carries_on(solver):
    made = egta.make_solver(solver, steps=5)
    history = egta.solve(Queues(), solver=made, iterations=40, loop="paper").history
    assert len(history) == 41
    assert history[-1]["strategies"][0] <= 5
    assert history[-1]["regret"] < 0.5 * history[10]["regret"] + 1e-8


def test_the_surrogate_saves_queries_at_no_cost_in_regret():
    plain, regularized, learned = (
        egta.solve(RING, solver=name, iterations=25, loop="paper").history for name in SOLVERS[1:4]
    )
    assert learned[-1]["utility_queries"] < 0.8 * regularized[-1]["utility_queries"]
    assert regularized[-1]["utility_queries"] < plain[-1]["utility_queries"] / 15
    assert sum(r["regret"] for r in learned[-5:]) < sum(r["regret"] for r in plain[-5:])
    assert all(r["surrogate_error"] < r["surrogate_baseline_error"] for r in learned[10:])


@pytest.mark.parametrize(
    ("form", "fit"), [("difference", "fit_differences"), ("paper", "fit_values")]
)
def test_the_surrogate_is_trained_on_counted_simulated_values_only(form, fit, monkeypatch):
    simulated, trained = [], []
    ask, learn = TabularEmpiricalGame.utilities, getattr(SurrogateNetwork, fit)

    def spy_ask(*arguments):
        simulated.extend(answer := ask(*arguments))
        return answer

    def spy_learn(network, mixtures, utilities):
        trained.extend(utilities[np.nan_to_num(utilities) != 0])
        learn(network, mixtures, utilities)

    monkeypatch.setattr(TabularEmpiricalGame, "utilities", spy_ask)
    monkeypatch.setattr(SurrogateNetwork, fit, spy_learn)
    history = egta.solve(
        RING, solver=egta.make_solver("surrogate-rd", form=form), iterations=12
    ).history
    assert trained
    assert set(trained) <= set(simulated)
    assert history[-1]["utility_queries"] == len(simulated)
    assert history[-1]["surrogate_steps"] > 0


@pytest.mark.parametrize("option", ["distance_threshold", "model_steps"])
def test_the_threshold_and_the_cap_end_the_first_phase(option):
    solver = egta.make_solver("surrogate-rd", form="paper", **{option: 0})
    ours, plain = (
        egta.solve(RING, solver=s, iterations=8, loop="paper") for s in (solver, "regularized-rd")
    )
    assert ours.regret == plain.regret


def test_a_useless_surrogate_is_not_used(monkeypatch):
    rng = np.random.default_rng(0)
    monkeypatch.setattr(SurrogateNetwork, "predict", lambda _, x: 1e6 * rng.normal(size=len(x)))
    ours, plain = (egta.solve(RING, solver=s, iterations=8, loop="paper") for s in SOLVERS[3:1:-1])
    assert ours.regret == plain.regret


@pytest.mark.parametrize("form", ["difference", "paper"])
def test_the_surrogate_works_with_more_strategies_than_slots(form, monkeypatch):
    monkeypatch.setattr(surrogate_network, "SLOTS", 6)
    solver = egta.make_solver("surrogate-rd", form=form)
    result = egta.solve(mfg_envs.make_game("chasing"), solver=solver, iterations=20)
    assert result.regret < 0.5


@pytest.mark.parametrize(
    ("game", "options", "first", "last"),
    [
        (RING, {}, "secant", "secant"),
        (CYCLIC, {}, "secant", "newton"),
        (sis.make(horizon=25), {}, "secant", "regret-descent"),
        (RING, {"form": "difference"}, "difference-network", "difference-network"),
        (RING, {"form": "paper"}, "paper-network", "paper-network"),
    ],
)
def test_a_row_names_the_algorithm_that_ran_and_a_saved_solver_keeps_it(game, options, first, last):
    solver = egta.make_solver("surrogate-rd", **options)
    history = egta.solve(game, solver=solver, iterations=12).history
    names = [row["solver_algorithm"] for row in history[1:]]
    assert (names[0], names[-1]) == (first, last)
    restored = egta.make_solver("surrogate-rd", **options)
    restored.load_state_dict(solver.state_dict())
    np.testing.assert_equal(restored.state_dict(), solver.state_dict())


@given(st.integers(0, 10_000), st.booleans())
def test_a_linear_game_is_solved_whether_or_not_it_is_monotone(seed, monotone):
    rng, simplices = np.random.default_rng(seed), Simplices([4, 5])
    jacobian, utilities, start = rng.normal(size=(9, 9)), rng.normal(size=9), simplices.uniform()
    jacobian = -jacobian[:, :3] @ jacobian[:, :3].T if monotone else jacobian
    found = LinearisedGame(simplices, jacobian).equilibrium(start, utilities)
    np.testing.assert_allclose(simplices.sums(found), 1)
    assert simplices.regret(found, utilities + jacobian @ (found - start)) < 1e-6


@pytest.mark.parametrize("game", [RING, mfg_envs.make_game("chasing"), RandomGame(True)])
def test_no_strategy_of_the_set_beats_newtons_mixture(game):
    replies = []

    class Recording(oracles.Responder):
        def respond(self, request):
            reply = oracles.make_oracle("exact").best_response(
                request.game, request.mean_field, request.population
            )
            replies.append((reply.policy, request.population))
            return reply

    *_, result = egta.iterate(game, oracle=Recording(), solver="newton", iterations=15)
    values = egta.evaluate(game, result.policy).values
    for policy, i in replies:
        assert plain_value(game, result.mean_field.occupancy, policy, i) < values[i] + 2e-8


@pytest.mark.parametrize(("name", "size"), [("beach-bar-1d", 100), ("beach-bar-2d", 10)])
def test_newton_reaches_a_hundredth_in_300_iterations_on_few_strategies(name, size):
    game = mfg_envs.make_game(name, size=size, horizon=30)
    result = egta.solve(game, solver="newton", iterations=300, tolerance=0.01, loop="paper")
    assert result.regret <= 0.01 < result.history[-2]["regret"]
    assert np.count_nonzero(result.history[-1]["weights"]) < len(result.history) / 2


@pytest.mark.parametrize("solver", ["regularized-rd", "surrogate-rd"])
def test_rd_does_not_spiral_out_in_a_strongly_cyclic_game(solver):
    result = egta.solve(CYCLIC, solver=solver, iterations=30)
    assert result.regret < egta.fictitious_play(CYCLIC, iterations=30).regret / 2


@pytest.mark.parametrize(
    ("spoil", "message"),
    [(lambda w: w[1:], "shape"), (lambda w: 2 * w, "sum to one"), (lambda w: w * np.nan, "finite")],
)
def test_a_solver_that_returns_no_mixture_is_refused(spoil, message):
    class Mine(egta.Solver):
        def solve(self, problem):
            return spoil(problem.previous)

    with pytest.raises(egta.InputError, match=f"the solver's weights.*{message}"):
        egta.solve(RING, solver=Mine())
