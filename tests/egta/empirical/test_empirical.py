import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import egta
import mfg_envs
from egta.empirical.base import Simplices, compact, expand
from egta.empirical.tabular import TabularEmpiricalGame
from mfg_envs.tabular.checked import CheckedGame
from mfg_envs.tabular.frozen import policy_of
from tests.support.helpers import TINY, RandomGame, plain_value, random_policy, tiny


def empirical_game(game, seed, simulator="exact", **options):
    """With two stochastic and two deterministic strategies, and weights of which one is zero."""
    empirical = egta.make_simulator(simulator, **options).empirical_game(CheckedGame(game))
    for k in range(4):
        for i, policy in enumerate(random_policy(game, 4 * seed + k)):
            empirical.add(i, compact(policy if k < 2 else policy.argmax(-1), game.n_actions))
    weights = np.random.default_rng(seed).uniform(0.2, 1, empirical.simplices.size)
    weights[-1] = 0
    return empirical, empirical.simplices.normalise(weights)


@given(st.sampled_from([*TINY, True, False]), st.integers(0, 1000))
def test_every_path_equals_plain_evaluation_of_the_merged_policy(kind, seed):
    game = tiny(kind) if kind in TINY else RandomGame(coupled=kind, seed=seed)
    empirical, weights = empirical_game(game, seed)
    mixed = empirical.payoffs(weights)[0]
    merged = egta.evaluate(game, policy_of(mixed.occupancy, None)).mean_field
    np.testing.assert_allclose(mixed.states, merged.states, atol=1e-13)
    np.testing.assert_allclose(mixed.occupancy, merged.occupancy, atol=1e-13)
    expected = [
        plain_value(game, merged.occupancy, expand(strategy, game.n_actions), i)
        for i, strategies in enumerate(empirical.strategies)
        for strategy in strategies
    ]
    np.testing.assert_allclose(empirical.utilities(weights), expected, atol=1e-11)
    assert empirical.counts.queries == len(expected)


def test_an_unreached_state_gets_the_uniform_action():
    result = egta.solve(mfg_envs.make_game("chasing"), solver="fp", iterations=2)
    assert result.policy[0, 0, 24].tolist() == [0.2] * 5


class WithDerivative(RandomGame):
    def reward_derivative(self, t, crowd, population, direction):
        return -6 * crowd[population] * direction[population] - direction.sum(axis=0)


@pytest.mark.parametrize("game", [tiny("chasing"), tiny("beach-bar-1d"), WithDerivative(False)])
def test_derivatives_are_free_and_match_counted_finite_differences(game):
    empirical, weights = empirical_game(game, 0)
    utilities, size = empirical.utilities(weights), len(weights)
    analytic = empirical.jacobian(weights, utilities)
    assert empirical.counts.queries == size
    numeric = TabularEmpiricalGame.jacobian(empirical, weights, utilities)
    assert empirical.counts.queries == size + size**2
    for column in (analytic - numeric).T:
        np.testing.assert_allclose(empirical.simplices.excess(weights, column), 0, atol=1e-4)


@given(st.lists(st.floats(0.001, 1), min_size=3, max_size=7))
def test_the_projection_is_euclidean(raw):
    simplices, weights = Simplices([len(raw)]), np.array(raw) / sum(raw)
    old = simplices.among([len(raw) - 1])
    nearest = minimize(
        lambda x: ((x - weights[old]) ** 2).sum(),
        weights[old],
        bounds=[(0, 1)] * old.sum(),
        constraints={"type": "eq", "fun": lambda x: x.sum() - 1},
        tol=1e-14,
    )
    np.testing.assert_allclose(simplices.project(weights, old), [*nearest.x, 0], atol=1e-6)


@pytest.mark.parametrize("game", [tiny("beach-bar-1d"), RandomGame(coupled=True)])
def test_sampling_error_falls_as_one_over_the_root_of_the_sample(game):
    def error(players):
        empirical, weights = empirical_game(game, 0, "sampled", players=players)
        errors = []
        for seed in range(30):
            empirical.begin_iteration(seed)
            errors.append(empirical.utilities(weights) - empirical.payoffs(weights)[1])
        return np.sqrt(np.mean(np.square(errors)))

    assert 7 < error(200) / error(20_000) < 14


def test_strategies_share_their_random_numbers():
    game = tiny("beach-bar-1d")
    empirical = egta.make_simulator("sampled", players=50).empirical_game(CheckedGame(game))
    stay = np.ones((4, 6), dtype=np.uint8)
    last_step_left = np.vstack([stay[:3], 0 * stay[:1]])
    empirical.add(0, stay)
    empirical.add(0, last_step_left)
    utilities = empirical.utilities(np.array([0.5, 0.5]))
    assert utilities[0] - utilities[1] == pytest.approx(1 / 6, abs=1e-12)
    assert (empirical.counts.queries, empirical.counts.rollouts) == (2, 150)


def test_an_empty_cell_holds_half_a_player():
    game = mfg_envs.make_game("beach-bar-1d", size=4, horizon=2, initial=[1, 0, 0, 0])
    empirical, weights = empirical_game(game, 0, "sampled", players=10)
    sampled = empirical.target(weights).mean_field
    np.testing.assert_allclose(sampled.states[0, 0] * 11.5, [10, 0.5, 0.5, 0.5])


@pytest.mark.parametrize("solver", ["fp", "rd", "regularized-rd", "surrogate-rd"])
def test_sampled_runs_converge_and_are_scored_exactly(solver):
    game = tiny("beach-bar-1d")
    result = egta.solve(
        game,
        solver=egta.make_solver(solver, steps=40),
        simulator=egta.make_simulator("sampled", players=2000),
        iterations=6,
    )
    assert result.regret == pytest.approx(egta.evaluate(game, result.policy).regret, abs=1e-12)
    assert result.regret < 0.15 * result.history[0]["regret"]
    assert result.history[-1]["rollouts"] > 2000 * result.history[-1]["utility_queries"]


def test_newton_refuses_sampled_payoffs():
    with pytest.raises(ValueError, match="needs exact payoffs"):
        egta.solve(tiny("chasing"), solver="newton", simulator="sampled")
