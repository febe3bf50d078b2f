"""`egta.learn_game`, against the envs' own tables and closed forms."""

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces
from hypothesis import given, settings
from hypothesis import strategies as st

import egta
import oracles
from benchmarks.measures.env_truth import TableGame, mean_return
from examples import t_maze
from mfg_envs import EnvGame, InputError
from mfg_envs.env_games import steps as stored
from mfg_envs.env_games.players import CheckedEnvGame
from oracles.learned.exploration import learned_model
from oracles.learned.markov import is_complete
from oracles.learned.model import Sample
from tests.support.env_games import (
    SPACES,
    Chain,
    Fading,
    MaskedRoads,
    Roads,
    Signal,
    Slider,
    roads,
)


def model_of(game, steps=2000):
    return learned_model(CheckedEnvGame(game), 0, steps, seed=0, clusters=200)


def test_a_deterministic_env_gives_its_own_table():
    truth = TableGame("cliff")
    model = egta.learn_game(truth.game(), steps=5000)
    cells = model.observations[0][:, 0]
    assert (model.coverage, model.n_states) == (1, 1 + 37)
    moves = model.transition(0, None, 0).toarray().reshape(38, 4, 38)
    assert moves[1:, :, 1:] == pytest.approx(truth.going_on[cells][:, :, cells])
    crowd = np.random.default_rng(0).dirichlet(np.ones(38 * 4)).reshape(1, 38, 4)
    expected = truth.rewards[cells] - crowd[0, 1:].sum(axis=1, keepdims=True)
    assert model.reward(7, crowd, 0) == pytest.approx(np.vstack([np.zeros(4), expected]))

    result = egta.solve(model, oracle="exact", iterations=8)
    played = oracles.Mixture(model.env_policy(result.policy), np.ones(1))
    assert truth.regret_of(played) == pytest.approx(result.regret, abs=0.01)


def test_a_slippery_env_gives_its_probabilities():
    truth = TableGame("lake 4x4")
    model = egta.learn_game(truth.game(), steps=15_000)
    cells = model.observations[0][:, 0]
    moves = model.transition(0, None, 0).toarray().reshape(12, 4, 12)
    assert np.abs(moves[1:, :, 1:] - truth.going_on[cells][:, :, cells]).mean() < 0.015


def test_the_direct_solvers_find_the_closed_forms_of_two_roads():
    """With a cost of c times the share p, the equilibrium has p = 0.4 / c, and the optimum half."""
    game = roads(2.0, outcomes=lambda t, crowd: {"playing": crowd.weights[0].sum()})
    model = egta.learn_game(game, steps=200)
    equilibrium = egta.reference_equilibrium(model)
    assert equilibrium.outcomes["playing"] == pytest.approx([1, 0.8], abs=1e-4)
    assert egta.social_optimum(model).outcomes["playing"] == pytest.approx([1, 0.9], abs=1e-4)
    few = egta.make_simulator("sampled", players=200)
    score = egta.evaluate(game, model.env_policy(equilibrium), simulator=few)
    assert score.regret < 0.03
    assert score.values == pytest.approx([0.6], abs=0.01)


def test_populations_may_differ_in_their_envs_masks_and_time_limits():
    def reward(t, features, actions, rewards, crowd, population):
        return rewards - crowd.weights[1 - population].sum() / 10

    makers = [MaskedRoads, lambda: gymnasium.wrappers.TimeLimit(Chain(3), 3)]
    game = EnvGame(makers, horizon=5, reward=reward, discount=0.5)
    model = egta.learn_game(game, steps=500)
    assert model.coverage == 1
    assert not model.uniform_policy()[0, :, :, 2].any()
    result = egta.solve(model, oracle="exact", iterations=9)
    # The first takes road 0 at once. The second reaches the chain's end in two steps, earns 1
    # there, and is cut off.
    assert result.history[-1]["values"] == pytest.approx([0.9, -0.1 + 0.25], abs=1e-3)
    few = egta.make_simulator("sampled", players=8)
    score = egta.evaluate(game, model.env_policy(result.policy), simulator=few)
    assert score.values == pytest.approx([0.9, 0.15])


def test_exploration_ignores_rewards_and_is_planned():
    """A random walk would take about 2**24 steps to reach this chain's end."""
    paying, costing = (
        model_of(EnvGame(lambda p=p: Chain(25, p), horizon=30), 9000) for p in (1, -9)
    )
    assert len(paying.states) == 1 + 25
    assert (paying.moves != costing.moves).nnz == 0


def test_real_valued_observations_and_actions_get_clusters_and_levels():
    game = EnvGame(Slider, horizon=10)
    model = egta.learn_game(game, steps=6000, states=128)
    assert 64 < model.n_states <= 1 + 128
    assert model.actions[0].ravel().tolist() == [-1, -0.5, 0, 0.5, 1]
    (policy,) = model.env_policy(egta.solve(model, oracle="exact", iterations=6).policy)
    # From a uniform start, full speed to the middle loses 0.5 + 0.32 + 0.18 + 0.08 + 0.02.
    assert mean_return(game, policy, None, 200) > -1.1 - 0.5


@pytest.mark.parametrize("space", SPACES)
def test_a_step_keeps_its_observation_and_default_features(space):
    game = CheckedEnvGame(
        EnvGame(lambda: Signal(SPACES[space]()), horizon=3, reward=lambda *a: a[3])
    )
    rows = np.arange(3)
    with stored.logging_steps(game.populations[0]) as log:
        first = game.copies(0).reset(rows, rows)
        game.copies(0).step(rows, rows, 0 * rows)
    steps = log.steps()
    order = steps["action"]
    assert stored.features_of(game.populations[0], steps) == pytest.approx(first.features[order])
    for key, part in game.spaces_of(0).parts_of(steps["observation"]).items():
        assert np.array_equal(part, first.observations[key][order])


@settings(deadline=None, max_examples=5, derandomize=True)
@given(st.integers(0, 1000))
def test_a_thinned_sample_keeps_each_pairs_count_and_a_rare_large_reward(seed):
    rng = np.random.default_rng(seed)
    steps = np.zeros(20_000, stored.step_type(CheckedEnvGame(roads()).populations[0]))
    steps["reward"] = rng.random(len(steps)) + 1000 * (np.arange(len(steps)) == 0)
    pairs = np.append(np.arange(16_000), np.zeros(4000, dtype=int))  # so each gets few strata
    thinned = Sample(pairs, np.ones(len(steps)), steps).thinned()
    assert np.bincount(thinned.pairs, thinned.counts) == pytest.approx(np.bincount(pairs))
    assert (thinned.pairs == 0).sum() <= 3
    total = thinned.counts @ (thinned.steps["reward"] * (thinned.pairs == 0))
    assert total == pytest.approx(steps["reward"][pairs == 0].sum(), rel=0.1)


@pytest.mark.parametrize(
    ("game", "expected"),
    [
        (lambda: TableGame("lake 4x4").game(), True),
        (roads, True),
        (t_maze.make, False),
        (lambda: EnvGame(Fading, horizon=6), False),
        (lambda: EnvGame(Slider, horizon=6), False),
        (lambda: EnvGame(lambda: Chain(500), horizon=500), False),
    ],
)
def test_a_model_is_complete_only_if_it_has_seen_all_and_nothing_is_hidden(game, expected):
    assert is_complete(model_of(game(), 5000)) == expected


@pytest.mark.parametrize(
    ("game", "reason"),
    [
        (lambda: roads(is_coupled=True), "before_step"),
        (lambda: EnvGame(lambda: Signal(spaces.Box(0, 1, (11,))), horizon=1), "11 dimensions"),
        (
            lambda: EnvGame(
                lambda: Signal(spaces.Box(0, 1, (9, 9, 99))), horizon=3, features=lambda *a: 0
            ),
            "8,019 numbers",
        ),
        (
            lambda: EnvGame(lambda: Signal(Roads.action_space, spaces.Box(0, 1, (6,))), horizon=3),
            "729 actions",
        ),
    ],
)
def test_an_env_without_a_model_is_refused_with_the_reason(game, reason):
    with pytest.raises(InputError, match=reason):
        egta.learn_game(game())
    with pytest.raises(InputError, match=reason):
        egta.solve(game(), oracle="planner", simulator=egta.make_simulator("sampled", players=100))


@pytest.mark.parametrize("steps", [1, 10**9])
def test_steps_that_do_not_fit_are_refused(steps):
    with pytest.raises(InputError, match="steps"):
        egta.learn_game(roads(), steps=steps)
