"""The planner as an oracle, against closed forms and exact dynamic programming."""

import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete, MultiDiscrete
from scipy import stats

import egta
import mfg_envs
import oracles
from benchmarks import truth
from examples.charging import Charging
from examples.crowd_motion import CrowdMotion
from examples.execution import Execution
from examples.savings import Savings
from examples.systemic_risk import SystemicRisk
from mfg_envs.core.crowd import Rollout
from mfg_envs.core.engine import record_episodes
from mfg_envs.core.policy import pure
from mfg_envs.particles.checked import CheckedParticleGame
from mfg_envs.particles.frozen import FrozenParticleGame
from mfg_envs.particles.simulation import drawn_players
from oracles.planner.lookahead import ReplayedGenerator
from oracles.planner.regression import Basis
from oracles.policies import strategy_from_arrays
from tests.support.helpers import tiny
from tests.support.particle_games import (
    Ring,
    Steer,
    actions_of,
    at_random,
    played_by,
    sparse_goal,
    walk,
)


def respond(game, population=0, states=512, players=2000):
    """The uniform policy's mean field, and the planner's rollout against it."""
    frozen = FrozenParticleGame.checked(CheckedParticleGame(game), at_random(game, players))
    planner = oracles.make_oracle("planner", states=states)
    policy = planner.best_response(game, frozen.scenarios[0], population).policy
    group = drawn_players(frozen.game, population, [pure(policy)], (1, 2000), (7,))
    episodes = record_episodes(
        frozen.game.discounts,
        [group],
        lambda t: [frozen.summary(0, t)],
        lambda t: np.zeros((1, 0)),
    )
    return frozen.scenarios[0], Rollout(*(array[:, :, 0] for array in episodes))


@pytest.mark.parametrize(
    ("game", "true_regret", "expected"),
    [
        (Execution(), truth.execution_regret, 794),
        (SystemicRisk(), truth.systemic_risk_regret, 44.6),
        (Savings(), lambda *both: truth.savings_regret(*both, points=1000), 47),
        (CrowdMotion(), lambda *both: truth.crowd_motion_regret(*both, cells=200), 34.5),
    ],
)
def test_the_published_models_start_at_their_known_regrets(game, true_regret, expected):
    mfg_envs.check_game(game)
    assert true_regret(game, at_random(game, 20_000)) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize(
    ("game", "true_regret", "left"),
    [
        (mfg_envs.make_game("linear-quadratic", horizon=4), truth.linear_quadratic_regret, 1e-3),
        (
            mfg_envs.make_game("linear-quadratic", horizon=2, dim=50),
            truth.linear_quadratic_regret,
            0.02,
        ),
        (Execution(horizon=6), truth.execution_regret, 1e-3),
        (SystemicRisk(horizon=6), truth.systemic_risk_regret, 1e-3),
        (Savings(horizon=6), lambda *all: truth.savings_regret(*all, points=1000), 0.01),
        (CrowdMotion(horizon=10), lambda *all: truth.crowd_motion_regret(*all, cells=200), 0.05),
        (mfg_envs.make_game("beach-bar-continuous", horizon=5), truth.beach_bar_regret, 0.1),
    ],
)
def test_a_response_gains_nearly_all_that_the_true_best_response_does(game, true_regret, left):
    crowd, ours = respond(game, states=1024 if left <= 0.01 else 4096)
    assert true_regret(game, crowd, ours) < left * true_regret(game, crowd)


def test_discrete_actions_match_backward_induction():
    crowd, ours = respond(Ring(6, 4), players=50_000)
    table = tiny("beach-bar-1d")
    score = egta.evaluate(table, table.uniform_policy())
    gain = ours.rewards.sum(axis=1).mean() - crowd.rewards.sum(axis=1).mean()
    assert gain == pytest.approx(score.regret, rel=0.1)


def test_no_step_with_discrete_actions_strays_to_states_whose_value_is_unknown():
    """The crowd charges slowly throughout. At flat prices, a step may put off all charging."""
    game = Charging(valley_depth=0, car_load=0, unit=0.04)
    checked = CheckedParticleGame(game)
    slowly = oracles.Network(
        [(np.zeros((3, checked.observation_size)), [0, 1, 0])], output="argmax"
    )
    frozen = FrozenParticleGame.checked(
        checked, played_by(checked.definition, [pure(slowly)], 2000)
    )
    usual = frozen.value(pure(slowly), 0, 2000, (1,))
    for seed in range(2):
        planner = oracles.make_oracle("planner", states=2048)
        reply = planner.best_response(game, frozen.scenarios[0], seed=seed)
        for strategy in (reply.policy, *reply.strategies):
            assert frozen.value(pure(strategy), 0, 2000, (1,)) > usual - 0.01


def test_a_soft_step_moves_players_between_choices_that_are_nearly_as_good():
    """Half take each of two choices that differ by 0.001. A third choice is far worse."""
    game = walk(
        horizon=1,
        action_space=Discrete(3),
        reward=lambda t, states, actions, *_: np.array([0, 0.001, -0.01])[actions],
        move=lambda t, states, *_: states,
    )
    states = np.random.default_rng(0).normal(size=(1, 2, 4000, 1))
    crowd = Rollout(states, np.arange(4000).reshape(1, 1, -1) % 2, np.zeros((1, 1, 4000)))
    reply = oracles.make_oracle("planner", states=1024).best_response(game, crowd)
    rng = np.random.default_rng(0)
    shares = [
        np.bincount(actions_of(soft, game, 0, states[0, 0], rng), minlength=3) / 4000
        for soft in reply.strategies
    ]
    assert 0.8 < shares[0][1] < 0.95 < shares[1][1]
    assert max(share[2] for share in shares) < 0.001


def test_drawn_actions_are_fair_for_each_player_and_spread_over_all():
    game = CheckedParticleGame(walk(action_space=MultiDiscrete([3, 2])))
    rng = np.random.default_rng(0)
    weights = rng.random((500, 5))
    chances = np.hstack([part / part.sum(axis=1, keepdims=True) for part in game.parts(weights)])
    draws = np.array([game.indicators(game.draw(weights, rng)) for _ in range(1000)])
    assert np.abs(draws.mean(axis=0) - chances).max() < 0.08
    both = (draws[..., 0] * draws[..., 3]).mean(axis=0)
    assert np.abs(both - chances[:, 0] * chances[:, 3]).max() < 0.08
    independent = np.sqrt((chances * (1 - chances)).sum(axis=0))
    assert (draws.sum(axis=1).std(axis=0) < 0.75 * independent).all()


@pytest.mark.parametrize("unit", [1, 3000, 0.001])
@pytest.mark.parametrize("population", [0, 1])
def test_each_population_steers_to_its_own_goal_in_any_units(population, unit):
    _, ours = respond(Steer(unit), population)
    ends = ours.states[0, -1, :, 0] / unit
    assert ends.mean() == pytest.approx(9.1 + 2 * population, abs=0.03)
    assert ends.std() < 0.12  # the last step's noise is 0.1


@pytest.mark.parametrize("dim", [1, 2])
def test_a_reward_that_jumps_is_found(dim):
    crowd, ours = respond(sparse_goal(dim))
    assert crowd.rewards[0, -1].mean() < 0.01
    assert ours.rewards[0, -1].mean() > 0.9


def test_a_fitted_value_shows_a_jump_between_plateaus():
    basis = Basis(np.random.default_rng(0).uniform(-1, 1, (1024, 1)), 128, 1, np.zeros(0))
    value = basis.fit_value((basis.states[:, 0] > 0.5) * 1.0)
    assert value(np.array([[0.9]])) - value(np.array([[0.0]])) > 0.05  # smoothed, but not flat


def test_the_game_is_called_only_where_play_can_reach():
    """The state is a whole number of the time's parity, and a clock that must agree with t."""

    def require_reachable(t, states, actions):
        assert (states[:, 1] == t).all()
        assert ((states[:, 0] + t) % 2 == 0).all()
        assert np.abs(states[:, 0]).max() <= t
        assert np.abs(actions).max() <= 1

    def reward(t, states, actions, *_):
        require_reachable(t, states, actions)
        return -np.abs(states[:, 0] - 3)

    def move(t, states, actions, *_):
        require_reachable(t, states, actions)
        return states + np.column_stack([np.where(actions[:, 0] > 0, 1, -1), np.ones(len(states))])

    game = walk(
        horizon=4,
        state_space=Box(-np.inf, np.inf, (2,)),
        start=lambda players, *_: np.zeros((players, 2)),
        reward=reward,
        move=move,
    )
    assert respond(game)[1].rewards.sum(axis=1).mean() == -6


def test_a_strategy_is_plain_arrays_and_the_seed_decides_it():
    game = mfg_envs.make_game("beach-bar-continuous", horizon=3)
    planner = oracles.make_oracle("planner", states=256)
    first, again, other = (planner.best_response(game, None, 0, s).policy for s in (1, 1, 2))
    assert all(array.dtype != object for array in first.arrays().values())
    states = np.linspace(0, 1, 50)[:, None]
    copy = strategy_from_arrays(first.arrays())
    actions = [actions_of(own, game, 1, states) for own in (first, again, copy, other)]
    np.testing.assert_array_equal(actions[0], actions[1])
    np.testing.assert_array_equal(actions[0], actions[2])
    assert not np.array_equal(actions[0], actions[3])


def test_the_planner_solves_a_coupled_game_in_six_iterations():
    game = mfg_envs.make_game("linear-quadratic", horizon=4)
    planner = oracles.make_oracle("planner", states=512)
    few = egta.make_simulator("sampled", players=500)
    result = egta.solve(game, oracle=planner, iterations=6, simulator=few)
    regret = truth.linear_quadratic_regret(game, egta.rollout(result, players=20_000))
    assert regret < 1e-3 * result.history[0]["regret"]


def test_its_steps_grow_in_proportion_to_the_horizon():
    planner = oracles.make_oracle("planner", states=128)
    short, long = (planner.best_response(walk(horizon=t), None).env_steps for t in (4, 40))
    assert 8 * short < long < 13 * short


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: egta.solve(tiny("chasing"), oracle="planner"), "use the oracle exact"),
        (lambda: oracles.make_oracle("planner", states=10), "states"),
        (
            lambda: oracles.make_oracle("planner", states=2**24).best_response(walk(50), None),
            "memory",
        ),
    ],
)
def test_bad_requests_are_refused(call, message):
    with pytest.raises(egta.InputError, match=message):
        call()


def test_spread_noise_is_fair_for_each_row_and_cancels_among_neighbours():
    def draw(rng):
        return np.column_stack([rng.normal(1, 2, (64, 2)), rng.uniform(3, 5, 64), rng.random(64)])

    draws = np.array([draw(ReplayedGenerator(seed, 64)) for seed in range(500)])
    laws = [stats.norm(1, 2), stats.norm(1, 2), stats.uniform(3, 2), stats.uniform()]
    for column, law in zip(draws[:, 17].T, laws, strict=True):
        assert stats.kstest(column, law.cdf).pvalue > 1e-3
    assert np.abs(np.corrcoef(draws[:, 17].T) - np.eye(4)).max() < 0.15
    assert draws[:, :, 3].mean(axis=1).std() < 0.4 * (12 * 64) ** -0.5

    rng = ReplayedGenerator(0, 64)
    first = [draw(rng), rng.poisson(3, 64), rng.normal(size=5)]
    rng.rewind()
    np.testing.assert_equal([draw(rng), rng.poisson(3, 64), rng.normal(size=5)], first)


def test_regression_keeps_detail_only_where_the_data_show_it():
    rng = np.random.default_rng(0)
    basis = Basis(rng.normal(size=(2048, 2)), 128, 2, np.zeros(0))
    noise = rng.normal(0, 0.1, (2048, 1))
    line = basis.states[:, :1]
    assert len(basis.regression()(line + noise).weights) == 0
    wave = np.sin(3 * line)
    assert np.std(basis.regression()(wave + noise)(basis.states) - wave) < 0.08


@pytest.mark.parametrize(
    ("observe", "hides"),
    [
        (lambda t, x, i: x[:, :1], True),
        (lambda t, x, i: x[:, :0], True),
        (lambda t, x, i: x.sum(axis=1, keepdims=True), True),
        (lambda t, x, i: np.abs(x), True),
        (lambda t, x, i: x.round(1), True),
        (lambda t, x, i: x.clip(-2, 2), True),
        (lambda t, x, i: x * (t != 1), True),
        (lambda t, x, i: 10 * x[:, ::-1], False),
        (lambda t, x, i: np.hstack([np.arcsinh(x), x**2]), False),
    ],
)
def test_a_plan_reads_the_state_only_if_observe_hides_nothing(observe, hides):
    game = walk(2, horizon=2, observe=observe)
    reply = oracles.make_oracle("planner", states=128).best_response(game, at_random(game, 500))
    assert {plan.reads_features for plan in (reply.policy, *reply.strategies)} == {hides}


@pytest.mark.parametrize(
    ("space", "is_right"),
    [
        (Discrete(2), lambda actions, coins: actions == coins),
        (MultiDiscrete([2, 2]), lambda actions, coins: (coins == actions.T).all(axis=0)),
        (Box(-1, 2, (1,)), lambda actions, coins: np.abs(actions[:, 0] - coins) < 0.2),
    ],
)
def test_a_plan_follows_a_hint_about_a_hidden_coin(space, is_right):
    def start(players, rng, population):
        coins = rng.integers(2, size=players)
        return np.column_stack([coins ^ (rng.random(players) < 0.3), coins])

    game = walk(
        2,
        action_space=space,
        start=start,
        move=lambda t, states, *_: states,
        reward=lambda t, states, actions, *_: is_right(actions, states[:, 1]),
        observe=lambda t, states, i: states[:, :1],
    )
    assert respond(game)[1].rewards.mean() == pytest.approx(0.7, abs=0.05)
