"""Soft strategies, start regions and column limits, against plain evaluation and closed forms."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

import egta
import mfg_envs
import oracles
from egta.baselines import _OneNetwork
from egta.empirical.columns import start_regions
from egta.empirical.linear import LinearEmpiricalGame
from egta.history import Limits
from egta.kinds.tabular import STEP_SIZES, soft_strategies
from egta.psro import EGTA
from examples import sis
from mfg_envs.tabular.checked import CheckedGame
from mfg_envs.tabular.frozen import policy_of
from oracles.deep.setups import immediate_rewards
from tests.support.helpers import RandomGame, plain_value, random_policy, timeless, tiny
from tests.support.tabular_games import Copy

RING = mfg_envs.make_game("beach-bar-1d", size=30, horizon=12)


class Wrapped(oracles.Responder):
    """The exact oracle as a user's own, with its preferences changed."""

    def __init__(self, change):
        self.change = change

    def respond(self, request):
        reply = oracles.make_oracle("exact").best_response(
            request.game, request.mean_field, request.population
        )
        return dataclasses.replace(reply, preferences=self.change(reply.preferences))


@given(st.integers(0, 100), st.floats(1e-100, 1e100))
def test_a_soft_strategy_is_the_tilted_policy_at_any_scale(seed, scale):
    rng = np.random.default_rng(seed)
    policy, states, liking = (
        rng.dirichlet([1] * 3, (2, 4)),
        rng.dirichlet([1] * 4, 2),
        rng.normal(size=(2, 4, 3)),
    )
    deviation = np.sqrt((states * liking.var(axis=-1)).sum() / 2)
    shifted = scale * (liking + rng.normal(size=(2, 4, 1)))
    for tilt, found in zip(STEP_SIZES, soft_strategies(policy, states, shifted, None), strict=True):
        np.testing.assert_allclose(
            found, softmax(np.log(policy) + tilt * liking / deviation, -1), atol=1e-12
        )
    assert not list(soft_strategies(policy, states, np.full((2, 4, 3), scale), None))


@pytest.mark.parametrize("game", [tiny("beach-bar-1d"), RandomGame(False, states=4)])
def test_regions_and_pooling_equal_plain_evaluation(game):
    checked, rng = CheckedGame(game), np.random.default_rng(0)
    empirical = LinearEmpiricalGame(checked, regions=3, max_columns=3)
    policies = [random_policy(game, seed) for seed in range(7)]
    for policy in policies:
        sizes = empirical.simplices.sizes if empirical.strategies[0] else None
        assert all(empirical.add(i, own) for i, own in enumerate(policy))
        weights = empirical.simplices.normalise(rng.random(empirical.simplices.size))
        before, shares = empirical.target(weights).score, empirical.shares(weights)
        if sizes:
            weights, _ = empirical.shrink(weights, empirical.simplices.among(sizes))
        crowd, utilities = empirical.payoffs(weights)
        np.testing.assert_allclose(crowd.occupancy, before.mean_field.occupancy, atol=1e-14)
        np.testing.assert_allclose(empirical.shares(weights), shares, atol=1e-14)
        plain = egta.evaluate(game, policy_of(crowd.occupancy, None))
        np.testing.assert_allclose(plain.mean_field.states, crowd.states, atol=1e-14)
        assert before.regret == pytest.approx(plain.regret, abs=1e-12)
    assert empirical.simplices.sizes == [4] * 3 * game.n_populations
    newest = empirical._columns[0].members.index(6)
    for region, start in enumerate(start_regions(checked, 0, 3)):
        local = Copy(game)
        local.initial[0] = start / start.sum()
        assert utilities[4 * region + newest] == pytest.approx(
            plain_value(local, crowd.occupancy, policies[6][0], 0)
        )
    empirical.utilities(weights)
    assert empirical.counts.queries == 4 * game.n_populations


def test_regions_are_neighbourhoods_and_a_large_game_has_fewer():
    regions = start_regions(CheckedGame(mfg_envs.make_game("beach-bar-2d", size=4)), 0, 4).reshape(
        4, 2, 2, 2, 2
    )
    assert sorted(regions.sum(axis=(2, 4)).ravel()) == [0] * 12 + [0.25] * 4
    large = CheckedGame(mfg_envs.make_game("beach-bar-2d", size=100, horizon=50))
    empirical = LinearEmpiricalGame(large, 25, 24)
    empirical.add(0, np.zeros((50, 10_000), dtype=np.uint8))
    assert empirical.simplices.sizes == [1]
    assert (
        EGTA(large.definition, None, "surrogate-rd", None, 0, "auto").require_room(Limits(700))
        < 1e9
    )


def test_each_lever_lowers_regret_and_rows_keep_their_meaning():
    loops = [
        "paper",
        *(egta.make_loop("auto", **o) for o in ({"soft": False}, {"regions": 1})),
        "auto",
    ]
    papers, regional, soft, both = (egta.solve(RING, loop=loop, iterations=12) for loop in loops)
    assert max(regional.regret, soft.regret) < 0.7 * papers.regret
    assert both.regret < min(0.1 * papers.regret, regional.regret, soft.regret)
    for row in both.history:
        assert [len(own) for own in row["weights"]] == row["strategies"]
        assert sum(row["weights"][0]) == pytest.approx(1)


def test_a_users_oracle_gets_soft_strategies_only_from_its_own_preferences():
    def run(oracle, **options):
        return egta.solve(RING, oracle=oracle, iterations=4, loop=egta.make_loop("auto", **options))

    silent, ignored = run(Wrapped(lambda _: None)), run(Wrapped(lambda t: t), soft=False)
    assert timeless(silent.history) == timeless(ignored.history)
    assert silent.history[-1]["strategies"] == [5]
    assert run(Wrapped(lambda tables: tables[0])).history[-1]["strategies"] == [13]
    for change, message in [
        (lambda t: t[0, 1:], "have shape"),
        (lambda t: t * np.nan, "have a NaN"),
    ]:
        with pytest.raises(oracles.OracleError, match=f"its preferences {message}"):
            run(Wrapped(change))


@pytest.mark.parametrize("name", ["ppo", "dqn", "qrdqn"])
def test_a_learners_preferences_are_its_own_outputs_and_what_it_was_paid(name):
    reply = oracles.make_oracle(name, steps=5000).best_response(tiny("beach-bar-1d"), None)
    learned, early, paid = reply.preferences
    agreed = (learned.argmax(axis=-1) == reply.policy.argmax(axis=-1)).mean()
    assert agreed == 1 if name == "ppo" else agreed > 0.5  # Q-values are moved toward their targets
    np.testing.assert_array_equal(early, [*learned[:2], *0 * learned[2:]])
    np.testing.assert_allclose(paid[..., 1] - paid[..., 0], 1 / 6, atol=1e-3)  # the cost of a move


def test_the_table_of_rewards_holds_nothing_that_no_step_was_paid():
    assert not immediate_rewards(np.full((2, 3, 2), np.nan)).any()


@pytest.mark.parametrize("solver", ["fp", "rd"])
def test_the_papers_solvers_keep_the_papers_loop(solver):
    made = egta.make_solver(solver, steps=20)
    auto, papers = (
        egta.solve(RING, solver=made, iterations=4, loop=loop) for loop in ("auto", "paper")
    )
    assert timeless(auto.history) == timeless(papers.history)
    with pytest.warns(UserWarning, match="loop.regions has no effect"):
        egta.solve(RING, solver=made, iterations=0, loop=egta.make_loop("auto", regions=4))


def test_the_damped_mixture_is_reported_and_is_the_next_target():
    seen = []

    class Spy(Wrapped):
        def respond(self, request):
            seen.append(request.mean_field.states)
            return super().respond(request)

    undamped = egta.solve(RING, solver=egta.make_solver("surrogate-rd", inertia=0), iterations=1)
    egta.solve(RING, oracle=Spy(lambda tables: tables), iterations=2)
    np.testing.assert_allclose(seen[1], egta.solve(RING, iterations=1).mean_field.states, atol=1e-9)
    expected = 0.35 * seen[0] + 0.65 * undamped.mean_field.states
    np.testing.assert_allclose(seen[1], expected, atol=1e-9)


def test_the_secant_model_beats_plain_steps_at_equal_queries(monkeypatch):
    monkeypatch.setattr("egta.solvers.surrogate._STALLED", 1e300)  # no fallback
    ours = egta.solve(RING)
    theirs = egta.solve(
        RING, solver=egta.make_solver("regularized-rd", steps=20, regret_threshold=0)
    )
    assert ours.history[-1]["utility_queries"] <= theirs.history[-1]["utility_queries"]
    assert ours.regret < theirs.regret
    assert (
        np.median([r["surrogate_error"] / r["surrogate_baseline_error"] for r in ours.history[1:]])
        < 1
    )


def test_the_default_solver_copes_where_the_dynamics_are_repelled():
    result = egta.solve(game := sis.make(horizon=25), iterations=40)
    assert result.regret < egta.mirror_descent(game, iterations=40).regret
    assert "surrogate_steps" not in result.history[-1]


@pytest.mark.parametrize(
    "game",
    [
        mfg_envs.make_game("beach-bar-1d", size=4, horizon=3),
        mfg_envs.make_game("beach-bar-1d", size=4, horizon=np.inf, discount=0.9),
        sis.make(horizon=3),
    ],
    ids=["linear", "stationary", "coupled"],
)
def test_a_baseline_with_one_network_queries_no_old_ones(game):
    rng = np.random.default_rng(0)
    policies = rng.dirichlet(np.ones(game.n_actions), (6, *game.policy_shape[:3]))
    loop = _OneNetwork(game, oracles.make_oracle("exact"), 0, None)
    loop._add_uniform()
    weights = np.ones(1)
    for policy in policies:
        _, _, old = loop._extend({0: [policy[0]]}, weights, may_merge=True)
        weights = (~old).astype(float)
    assert len(weights) <= 3
    assert loop.empirical.shares(weights)[0].tolist() == [0] * 6 + [1]
    true = egta.evaluate(game, policies[-1]).regret
    assert loop.empirical.evaluate(weights).score.regret == pytest.approx(true)
