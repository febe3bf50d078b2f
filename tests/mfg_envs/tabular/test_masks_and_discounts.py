"""Masks, the discount and the final reward, against brute force and Braess's closed form."""

import itertools

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from stable_baselines3 import DQN, PPO

import egta
import mfg_envs
import oracles
from egta.empirical.base import compact, expand
from egta.empirical.tabular import TabularEmpiricalGame
from examples.braess import NORTH, SOUTH, START, Braess
from mfg_envs.tabular.checked import CheckedGame
from tests.support.helpers import RandomGame, dense, evaluation_of, on_most_seeds
from tests.support.tabular_games import enumerated_values

SOLVERS = ["fp", "rd", "regularized-rd", "surrogate-rd", "newton"]


def random_mask(rng, shape):
    mask = rng.random(shape) < 0.6
    mask[..., -1] |= ~mask.any(axis=-1)
    return mask


def crowded_end(states, population):
    return np.arange(states.shape[1]) - 2 * states[population] - states.mean(axis=0)


class Masked(RandomGame):
    """Forbidden actions hold rubbish. `truth` is what the tests know of the constructor's terms."""

    def __init__(self, coupled, seed=0, horizon=2, states=2, actions=3, populations=2, csr=False):
        rng, shape = np.random.default_rng(seed), (populations, horizon, states, actions)
        mask = random_mask(rng, shape[seed % 3 :])
        terms = {"allowed": mask, "discount": 0.7, "final_reward": crowded_end}
        super().__init__(coupled, seed, horizon, states, actions, populations, **terms)
        self.truth, self.csr = (np.broadcast_to(mask, shape), 0.7, crowded_end), csr

    def reward(self, t, crowd, population):
        rubbish = np.resize([np.nan, 1e9, -np.inf], self.n_actions)
        return np.where(self.truth[0][population, t], super().reward(t, crowd, population), rubbish)

    def transition(self, t, crowd, population):
        rows = super().transition(t, crowd, population)
        rows = np.where(self.truth[0][population, t, :, :, None], rows, np.nan)
        return sparse.csr_array(rows.reshape(-1, self.n_states)) if self.csr else rows


class Walk(mfg_envs.GridGame):
    """The same terms on the separable path, with or without a crowd in the final reward."""

    def __init__(self, final, horizon=2):
        mask = random_mask(np.random.default_rng(1), (horizon, 3, 3))
        terms = {"allowed": mask, "discount": 0.8, "final_reward": final}
        super().__init__(
            mfg_envs.Grid.ring(3),
            horizon=horizon,
            noise=0.3,
            move_cost=0.2,
            crowd_aversion=1,
            **terms,
        )
        self.truth = mask[None], 0.8, final

    def state_reward(self, t, states):
        return np.sin(t + np.arange(3))


def games(seed=0):
    return [
        Masked(True, seed),
        Masked(False, seed, csr=True),
        Walk(crowded_end),
        Walk(lambda states, population: [0, 1, 3]),
    ]


def policy_for(game, seed):
    odds = np.random.default_rng(seed).uniform(0.1, 1, game.policy_shape) * game.truth[0]
    return odds / odds.sum(axis=-1, keepdims=True)


def value(game, crowd, policy, i):
    """The design's formula, in plain loops."""
    mask, discount, final = game.truth
    here, total = game.initial[i], 0.0
    for t in range(game.horizon):
        rewards = np.broadcast_to(game.reward(t, crowd.occupancy[:, t], i), mask[i, t].shape)
        rows, there = dense(game, t, crowd.occupancy[:, t], i), 0
        for x, a in zip(*np.nonzero(mask[i, t]), strict=True):
            total += discount**t * here[x] * policy[t, x, a] * rewards[x, a]
            there = there + here[x] * policy[t, x, a] * rows[x, a]
        here = there
    return total + discount**game.horizon * here @ final(crowd.states[:, -1], i)


def brute_regret(game, policy):
    crowd, regret = egta.evaluate(game, policy).mean_field, 0
    for i, mask in enumerate(game.truth[0]):
        choices = itertools.product(*map(np.flatnonzero, mask.reshape(-1, game.n_actions)))
        plans = (np.eye(game.n_actions)[list(choice)].reshape(mask.shape) for choice in choices)
        regret += max(value(game, crowd, plan, i) for plan in plans) - value(
            game, crowd, policy[i], i
        )
    return regret


@given(st.integers(0, 1000), st.integers(0, 3))
def test_values_and_regret_equal_brute_force(seed, kind):
    game = games(seed)[kind]
    mfg_envs.check_game(game)
    score = egta.evaluate(game, policy := policy_for(game, seed))
    values = [value(game, score.mean_field, table, i) for i, table in enumerate(policy)]
    np.testing.assert_allclose(score.values, values, atol=1e-12)
    assert score.regret == pytest.approx(brute_regret(game, policy), abs=1e-12)
    mask = game.truth[0]
    np.testing.assert_array_equal(game.uniform_policy(), mask / mask.sum(axis=-1, keepdims=True))


METHODS = {
    **{
        name: lambda game, name=name: egta.solve(
            game, solver=egta.make_solver(name, steps=60), iterations=10
        )
        for name in SOLVERS
    },
    "sampled": lambda game: egta.solve(
        game,
        solver="regularized-rd",
        simulator=egta.make_simulator("sampled", players=3000),
        iterations=5,
    ),
    "fictitious play": lambda game: egta.fictitious_play(game, iterations=60),
    "mirror descent": egta.mirror_descent,
}


@pytest.mark.parametrize("game", games())
@pytest.mark.parametrize("method", METHODS)
def test_every_method_solves_them_within_the_mask(method, game):
    result = METHODS[method](game)
    assert not result.policy[~game.truth[0]].any()
    assert result.regret == pytest.approx(brute_regret(game, result.policy), abs=1e-10)
    assert result.regret < 0.15 * result.history[0]["regret"]


@pytest.mark.parametrize("game", games()[1:])
def test_the_reference_solves_them(game):
    assert brute_regret(game, egta.reference_equilibrium(game).policy) < 2e-9


@pytest.mark.parametrize("game", games())
@pytest.mark.parametrize("players", [None, 200_000])
def test_utilities_and_their_slopes(game, players):
    simulator = (
        egta.make_simulator("sampled", players=players) if players else egta.make_simulator("exact")
    )
    empirical = simulator.empirical_game(CheckedGame(game))
    for seed in range(3):
        for i, policy in enumerate(policy_for(game, seed)):
            empirical.add(i, compact(policy if seed else policy.argmax(axis=-1), game.n_actions))
    weights = empirical.simplices.uniform()
    crowd, utilities = empirical.payoffs(weights)[0], empirical.utilities(weights)
    expected = [
        value(game, crowd, expand(strategy, game.n_actions), i)
        for i, strategies in enumerate(empirical.strategies)
        for strategy in strategies
    ]
    np.testing.assert_allclose(utilities, expected, atol=0.03 if players else 1e-12)
    if not players:
        gaps = empirical.jacobian(weights, utilities) - TabularEmpiricalGame.jacobian(
            empirical, weights, utilities
        )
        for column in gaps.T:
            np.testing.assert_allclose(empirical.simplices.excess(weights, column), 0, atol=1e-4)


@pytest.mark.parametrize("game", [Masked(True, 1, populations=1), *games()[2:]])
def test_the_finite_player_gain_equals_enumeration(game):
    result = egta.fictitious_play(game, iterations=2)
    reply = oracles.make_oracle("exact").best_response(game, result.mean_field).policy
    plans = result.policy[0], reply
    played, better = enumerated_values(game, result.policy, 2, 0, plans, *game.truth[1:])
    estimate = egta.finite_player_regret(result, 2, episodes=1000)
    assert abs(estimate.gain - (better - played)) <= 2 * (estimate.high - estimate.gain) + 1e-12


@pytest.mark.parametrize("game", games()[::2])
def test_envs_pay_undiscounted_rewards_and_show_the_mask(game):
    (mask, discount, _), policy = game.truth, policy_for(game, 0)[0]
    crowd = egta.evaluate(game, policy_for(game, 1)).mean_field
    envs = gymnasium.make_vec("mfg_envs/Game-v0", num_envs=100_000, game=game, mean_field=crowd)
    (_, info), rng, returns = envs.reset(seed=0), np.random.default_rng(0), 0
    for t in range(game.horizon):
        np.testing.assert_array_equal(info["action_mask"], mask[0, t, info["state"]])
        np.testing.assert_array_equal(envs.action_masks(), info["action_mask"])
        _, rewards, *_, info = envs.step(
            rng.multinomial(1, policy[t, info["state"]]).argmax(axis=1)
        )
        returns = returns + discount**t * rewards
    assert abs(returns.mean() - value(game, crowd, policy, 0)) < 4 * returns.std() / 100_000**0.5


def test_centring_keeps_the_order_of_discounted_returns():
    game = Walk(crowded_end, horizon=3)
    envs = gymnasium.make_vec("mfg_envs/Game-v0", num_envs=200, game=game, on_forbidden="resample")
    totals = []
    for centred in (False, True):
        vec, rng = oracles.BatchedVecEnv(envs, centred), np.random.default_rng(0)
        vec.seed(0)
        vec.reset()
        starts = np.eye(3)[envs.current_states()]
        totals.append(sum(0.8**t * vec.step(rng.integers(3, size=200))[1] for t in range(3)))
    fit, residual, *_ = np.linalg.lstsq(np.column_stack([totals[0], starts]), totals[1])
    assert fit[0] > 0
    assert residual[0] < 1e-9


def test_a_forbidden_action_is_refused_with_its_place():
    game = Braess()
    with pytest.raises(ValueError, match=r"forbidden action at .*time 0, state 0, action 0"):
        egta.evaluate(game, np.full(game.policy_shape, 0.25))
    env = gymnasium.make("mfg_envs/Game-v0", game=game)
    _, info = env.reset(seed=0)
    assert env.action_space.sample(mask=info["action_mask"]) in (NORTH, SOUTH)
    assert env.unwrapped.action_masks().tolist() == [False, True, True, False]
    with pytest.raises(ValueError, match="forbidden at time 0, state 0"):
        env.step(START)
    check_env(gymnasium.make("mfg_envs/Game-v0", game=game, on_forbidden="resample").unwrapped)

    class Careless(oracles.Responder):
        def respond(self, request):
            return oracles.Reply(np.full((3, 4, 4), 0.25))

    with pytest.raises(oracles.OracleError, match="forbidden action at time 0, state 0"):
        egta.solve(game, oracle=Careless())


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"allowed": [[1, 0], [0, 0], [1, 1]]}, "no action is allowed at state 1"),
        ({"allowed": np.arange(18).reshape(3, 3, 2) < 14}, "allowed at time 2, state 1"),
        ({"allowed": [True, False]}, r"expected \(3, 2\)"),
        ({"allowed": np.full((3, 2), 0.5)}, "true and false"),
        ({"discount": 1.1}, "between 0 and 1"),
        ({"final_reward": [0, 0, 1]}, "must be a function"),
        ({"final_reward": lambda x: x}, r"as f\(states, population\), but yours takes \(x\)"),
        ({"outcomes": lambda crowd: {}}, r"outcomes is called as f\(t, crowd\)"),
        ({"final_reward": lambda *_: [0, 1]}, r"final reward of population 0 has shape \(2,\)"),
        ({"final_reward": lambda *_: [0, np.nan, 1]}, "population 0, state 1 is NaN"),
    ],
)
def test_bad_terms_are_refused(terms, message):
    with pytest.raises(ValueError, match=message):
        mfg_envs.check_game(RandomGame(False, **terms))


def test_minus_infinity_points_to_the_mask():
    game = RandomGame(False)
    game.base[0, 1, 2, 0] = -np.inf
    with pytest.raises(ValueError, match=r"time 1.*state 2, action 0.*allowed="):
        mfg_envs.check_game(game)


@pytest.mark.filterwarnings("error")
def test_a_subclass_keeps_attributes_of_the_same_names_to_itself():
    game, plain = RandomGame(False), RandomGame(False)
    game.discount, game.allowed, game.final_reward, game.grid = 0.1, "all", 5, None
    assert egta.mirror_descent(game).regret == egta.mirror_descent(plain).regret


@pytest.mark.parametrize("name", ["ppo", "dqn", "a2c", "maskable-ppo", "qrdqn"])
def test_deep_oracles_learn_within_the_mask(name):
    game = Masked(True, horizon=4, states=4, actions=4)
    evaluation = evaluation_of(game, egta.evaluate(game, game.uniform_policy()).mean_field)
    oracle = oracles.make_oracle(name, steps=30_000, warm_start=False)
    assert oracle.hyperparameters_for(game)["gamma"] == 0.7

    def learned(seed):
        policy = oracle.best_response(game, evaluation.score.mean_field, 1, seed).policy
        assert not policy[~game.truth[0][1]].any()
        return evaluation.capture(policy, 1) > 0.85

    assert on_most_seeds(learned)


@pytest.mark.parametrize(("name", "algorithm"), [("ppo", PPO), ("dqn", DQN)])
def test_a_learner_stores_and_predicts_allowed_actions_only(name, algorithm, tmp_path):
    models = []
    options = {"callback": lambda given, _: models.append(given["self"]) or True}
    oracles.make_oracle(name, steps=1000, save_dir=tmp_path, **options).best_response(
        Braess(), None
    )
    buffer = getattr(models[0], "replay_buffer", None) or models[0].rollout_buffer
    seen = buffer.observations.reshape(1000, -1)
    predicted = algorithm.load(tmp_path / "population-0-reply-1.zip").predict(
        seen, deterministic=True
    )[0]
    for actions in (buffer.actions.ravel().astype(int), predicted):
        assert seen[:, -4:][np.arange(1000), actions].all()


@pytest.mark.parametrize(("shortcut", "hours", "north"), [(False, 1.5, 0.5), (True, 2.0, 1.0)])
@pytest.mark.parametrize(
    "method",
    [egta.solve, lambda game: egta.solve(game, solver="newton"), egta.reference_equilibrium],
)
def test_the_shortcut_makes_everyone_slower(method, shortcut, hours, north):
    result = method(game := Braess(shortcut))
    assert result.regret < 1e-6
    assert -egta.evaluate(game, result.policy).values[0] == pytest.approx(hours, abs=2e-3)
    assert result.policy[0, 0, START, NORTH] == pytest.approx(north, abs=2e-3)
