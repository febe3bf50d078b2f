"""The rules that a particle game must keep, and the ordinary games that must not be refused."""

import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box

import egta
import mfg_envs
import oracles
from mfg_envs.core.spaces import ParticleSpaces
from tests.support.particle_games import Idle, Ring, Steer, at_random, walk

FEW = egta.make_simulator("sampled", players=50)


def noise(x, rng):
    return rng.normal(size=x.shape)


def solve(game):
    return egta.solve(game, oracle=Idle(), simulator=FEW, iterations=0)


READS_BATCH = {
    "reward": [
        lambda t, x, a, crowd, i: a[:, 0] - 2 * a.mean(),
        lambda t, x, a, crowd, i: x[:, 0] / len(x),
        lambda t, x, a, crowd, i: np.argsort(np.argsort(x[:, 0])),
        lambda t, x, a, crowd, i: x[:, 0] * np.linspace(1, 2, len(x)),
    ],
    "move": [
        lambda t, x, a, crowd, rng, i: x + a - a.mean(),
        lambda t, x, a, crowd, rng, i: x + 0.01 * (x.mean() - x) + noise(x, rng),
        lambda t, x, a, crowd, rng, i: x + x.std() * noise(x, rng),
        lambda t, x, a, crowd, rng, i: x + a / len(x),
        lambda t, x, a, crowd, rng, i: (x + x[rng.permutation(len(x))]) / 2,
    ],
    "observe": [lambda t, x, i: x - x.mean()],
    "final_reward": [lambda x, crowd, i: -abs(x[:, 0] - x.mean())],
}


@pytest.mark.parametrize("attempt", [mfg_envs.check_game, solve])
@pytest.mark.parametrize(
    ("method", "function"), [(name, f) for name, own in READS_BATCH.items() for f in own]
)
def test_a_method_that_reads_its_batch_is_refused(method, function, attempt):
    with pytest.raises(egta.InputError, match=f"^{method} at time .* other rows of its batch"):
        attempt(walk(**{method: function}))


@pytest.mark.parametrize("attempt", [mfg_envs.check_game, solve])
@pytest.mark.parametrize(
    ("method", "function"),
    [
        ("move", lambda t, x, a, crowd, rng, i: x + a + rng.normal()),
        ("move", lambda t, x, a, crowd, rng, i: x + a + 0.3 * rng.normal() + noise(x, rng)),
        ("move", lambda t, x, a, crowd, rng, i: x + noise(x, rng) + 0.1 * rng.normal()),
        ("move", lambda t, x, a, crowd, rng, i: x + noise(x, rng) + 3 * rng.normal()),
        ("move", lambda t, x, a, crowd, rng, i: x + rng.exponential() * noise(x, rng)),
        ("move", lambda t, x, a, crowd, rng, i: x + (t == 2) * rng.normal(size=x.shape[1])),
        ("start", lambda n, rng, i: rng.normal(rng.normal(), 1, (n, 1))),
    ],
)
def test_a_draw_that_all_players_share_is_refused(method, function, attempt):
    with pytest.raises(egta.InputError, match=f"^{method} at time .* common noise"):
        attempt(walk(**{method: function}))


def jostled(t, x, a, crowd, rng, i):
    hit = a[:, 0] > 0
    after = x + a
    after[hit] += rng.normal(size=(hit.sum(), 1))
    return after


@pytest.mark.parametrize("attempt", [mfg_envs.check_game, solve])
@pytest.mark.parametrize("move", [jostled, lambda t, x, a, crowd, rng, i: x + rng.poisson(3 + a)])
def test_losing_common_random_numbers_is_warned_of(move, attempt):
    with pytest.warns(UserWarning, match="lose their common random numbers"):
        attempt(walk(move=move))


@pytest.mark.parametrize(
    "change",
    [
        {"reward": lambda t, x, a, crowd, i: -a[:, 0] * crowd.actions[0].mean()},
        {"move": lambda t, x, a, crowd, rng, i: x + a + 0.1 * np.median(crowd.states[0])},
        {"final_reward": lambda x, crowd, i: x[:, 0] * crowd.states[0].std()},
    ],
)
def test_ignoring_the_crowds_weights_is_refused(change):
    with pytest.raises(egta.InputError, match=r"ignores crowd\.weights"):
        solve(walk(**change))


def test_a_generator_with_a_seed_of_its_own_is_refused():
    game = walk(move=lambda t, x, a, crowd, rng, i: x + noise(x, np.random.default_rng(0)))
    with pytest.raises(egta.InputError, match="a seed of its own"):
        solve(game)


def weighted_median(t, x, a, crowd, i):
    order = np.argsort(crowd.states[0][:, 0])
    return x[:, 0] * np.interp(0.5, crowd.weights[0][order].cumsum(), crowd.states[0][order, 0])


def antithetic(t, x, a, crowd, rng, i):
    half = rng.normal(size=(len(x), 1))
    return x + a + np.vstack([half[: len(x) // 2], -half])[: len(x)]


def in_single_precision(t, x, a, crowd, rng, i):
    weights = np.random.default_rng(0).normal(size=(64, 64)).astype(np.float32)
    return x + np.tanh(np.tile(a.astype(np.float32), 64) @ weights).sum(axis=1, keepdims=True)


@pytest.mark.parametrize(
    "game",
    [
        walk(move=lambda t, x, a, crowd, rng, i: x + a + (crowd.mean(i) - x) + noise(x, rng)),
        walk(move=lambda t, x, a, crowd, rng, i: x + rng.standard_cauchy(x.shape)),
        walk(move=lambda t, x, a, crowd, rng, i: x + 100 * (rng.random(x.shape) < 0.002)),
        walk(move=lambda t, x, a, crowd, rng, i: x + [[rng.normal()] for _ in x]),
        walk(move=lambda t, x, a, c, rng, i: x + noise(x, np.random.default_rng(rng.integers(99)))),
        walk(move=antithetic),
        walk(reward=weighted_median),
        walk(move=lambda t, x, a, crowd, rng, i: x + noise(x, rng.spawn(1)[0])),
        walk(move=in_single_precision),
        walk(start=lambda n, rng, i: np.linspace(-1, 1, n)[:, None]),
        walk(start=lambda n, rng, i: (np.arange(n)[:, None] + rng.random()) / n),
        walk(start=lambda n, rng, i: rng.normal(5e6, 1, (n, 1))),
        Ring(6, 40),
        Steer(1e-9, coupled=True),
        mfg_envs.make_game("linear-quadratic", dim=50),
        mfg_envs.make_game("chasing-continuous", horizon=3),
    ],
)
def test_correct_games_pass_without_a_warning(game):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        mfg_envs.check_game(game)


def test_solve_checks_that_a_state_reward_treats_each_time_alone():
    class Mixed(mfg_envs.GridGame):
        def state_reward(self, t, states):
            return -states.mean(axis=1, keepdims=True)

    with pytest.raises(egta.InputError, match="changes with the other times"):
        egta.solve(Mixed(mfg_envs.Grid.ring(4), horizon=3, initial=[1, 0, 0, 0]))


@pytest.mark.parametrize(
    "bound", [0.1, 0.7, 1 / 3, np.pi, 1.0, 1e-9, 1234.5625, 5e6 + 1, 1712345678]
)
def test_bounds_hold_for_the_number_as_written_and_as_stored(bound):
    box = Box(-bound, bound, (1,))
    both = [bound, float(box.high[0])]
    spaces = ParticleSpaces(1, box, box)
    for sign, inner, outer in [(-1, spaces.low, spaces._least), (1, spaces.high, spaces._most)]:
        assert bound * (1 - 2e-7) < sign * inner[0] <= min(both)
        assert max(both) <= sign * outer[0] < bound * (1 + 2e-7)


@pytest.mark.parametrize("most", [0.3, np.inf])
def test_the_largest_action_is_the_written_one_and_a_stock_can_be_spent_to_zero(most):
    game = walk(
        state_space=Box(0, most, (1,)),
        action_space=Box(0, 0.1, (1,)),
        start=lambda n, rng, i: np.full((n, 1), 0.3),
        reward=lambda t, x, a, crowd, i: np.sqrt(0.1 - a[:, 0]),
        move=lambda t, x, a, crowd, rng, i: x - a,
    )
    mfg_envs.check_game(game)
    env = gymnasium.make("mfg_envs/Game-v0", game=game)
    env.reset(seed=0)
    steps = [env.step(game.action_space.high) for _ in range(3)]
    assert [reward for _, reward, *_ in steps] == [0, 0, 0]
    assert steps[-1][-1]["state"].tolist() == [0]
    game.horizon = 4
    with pytest.raises(egta.InputError, match="outside state_space"):
        mfg_envs.check_game(game)


@pytest.mark.parametrize("players", [1, 3])
def test_a_few_players_of_an_ordered_start_are_a_fair_sample(players):
    game = walk(start=lambda n, rng, i: np.linspace(-1, 1, n)[:, None])
    envs = gymnasium.make_vec("mfg_envs/Game-v0", players, game=game)
    starts = np.array([envs.reset(seed=seed)[0][0, 0] for seed in range(500)])
    assert (starts.mean(), starts.std()) == pytest.approx((0, 3**-0.5), abs=0.08)


def test_thinning_a_crowd_keeps_the_shares_of_types_that_alternate():
    game = walk(start=lambda n, rng, i: np.arange(n)[:, None] % 2)
    assert at_random(game, 1999).thinned(1000).states[0, 0].mean() == pytest.approx(0.5, abs=0.05)


def test_states_and_actions_far_from_the_origin_are_told_apart():
    far = 5e6
    game = walk(
        action_space=Box(far - 1, far + 1, (1,)),
        start=lambda n, rng, i: rng.normal(far, 1, (n, 1)),
        move=lambda t, x, a, crowd, rng, i: x + a - far,
        reward=lambda t, x, a, crowd, i: -((x[:, 0] - far) ** 2),
    )
    options = {"oracle": oracles.make_oracle("ppo", steps=20_000), "iterations": 0}
    near = walk(move=lambda t, x, a, crowd, rng, i: x + a)
    regrets = [egta.solve(own, simulator=FEW, **options).regret for own in (game, near)]
    assert regrets[0] == pytest.approx(regrets[1], rel=0.05)
    observation, info = gymnasium.make("mfg_envs/Game-v0", game=game).reset(seed=0)
    assert observation[0] == info["state"][0]
    assert gymnasium.make("mfg_envs/Game-v0", game=near).observation_space.dtype == np.float32


@pytest.mark.parametrize(("landmark", "shown"), [([30, 30], False), ([7, 0], True)])
def test_a_landmark_is_drawn_where_it_is_or_not_at_all(landmark, shown):
    game = walk(dim=2, landmarks=[landmark])
    panel = egta.plot(solve(game), "crowd").axes[0]
    stars = np.array(panel.collections[0].get_offsets())
    np.testing.assert_allclose(stars, np.array([landmark])[: int(shown)], atol=0.25)


def test_players_outside_a_picture_are_not_piled_on_its_edge():
    game = walk(start=lambda n, rng, i: np.r_[np.full(1, 1e6), rng.random(n - 1)][:, None])
    simulator = egta.make_simulator("sampled", players=400, planner=False)
    result = egta.solve(game, oracle=Idle(), simulator=simulator, iterations=0)
    shares = result._run_data.profile.layout.shares(result.mean_field)
    assert shares[0, 0, -1] == 0
    assert shares[0, 0].sum() == pytest.approx((result.mean_field.states[0, 0] < 2).mean())
