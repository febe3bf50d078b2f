"""Stationary games, against closed forms and brute force."""

import itertools
import json
import math

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import brentq
from stable_baselines3.common.env_checker import check_env as sb3_check_env

import egta
import mfg_envs
import oracles
from examples import sis
from examples.aiyagari import Aiyagari
from mfg_envs.tabular.invariant import long_run_average
from tests.support.helpers import RandomGame, cli, dense, events, on_most_seeds, random_policy
from tests.support.outputs import assert_same_run
from tests.support.particle_games import walk
from tests.support.planning import earned

ENDLESS = {"horizon": math.inf, "discount": 0.8}


def ring(**options):
    return mfg_envs.make_game("beach-bar-1d", **{"size": 10} | ENDLESS | options)


class Chain(mfg_envs.Game):
    """One action, and moves that are a function of the distribution."""

    def __init__(self, moves, initial):
        super().__init__(initial=initial, n_actions=1, **ENDLESS)
        self.moves = moves

    def reward(self, t, crowd, population):
        return 0.0

    def transition(self, t, crowd, population):
        return np.array(self.moves(crowd[0, :, 0]), dtype=float)


def settled(game):
    return egta.evaluate(game, game.uniform_policy()).mean_field.states[0, 0]


@given(st.integers(0, 10**6), st.integers(1, 7), st.booleans())
def test_the_long_run_average_of_chains_with_periods_and_closed_classes(seed, size, is_sparse):
    rng = np.random.default_rng(seed)
    chain = np.eye(size)[rng.integers(size, size=size)]
    chain += (rng.random((size, size)) < 0.12) * rng.uniform(0.2, 1, (size, size))
    chain /= chain.sum(axis=1, keepdims=True)
    start = rng.dirichlet(np.ones(size)) * (np.arange(size) <= rng.integers(size))
    start /= start.sum()
    lazy = np.linalg.matrix_power((chain + np.eye(size)) / 2, 2**16)  # it has no period
    found = long_run_average(sparse.csr_array(chain) if is_sparse else chain, start)
    assert found == pytest.approx(start @ lazy, abs=1e-9)


def test_rare_moves_and_tiny_shares_keep_their_digits():
    chain = np.array([[1 - 1e-10, 1e-10], [3e-10, 1 - 3e-10]])
    assert long_run_average(chain, np.array([0.0, 1])) == pytest.approx([0.75, 0.25], abs=1e-9)
    walk_down = 0.9 * np.eye(30, k=-1) + 0.1 * np.eye(30, k=1) + np.diag([0.9, *[0] * 28, 0.1])
    shares = long_run_average(walk_down, np.full(30, 1 / 30))
    assert shares[1:] / shares[:-1] == pytest.approx(1 / 9, rel=1e-6)


@pytest.mark.parametrize("coupled", [False, True])
def test_regret_is_that_of_the_best_deterministic_policy(coupled):
    allowed = np.array([[1, 1], [0, 1], [1, 1]], dtype=bool)
    game = RandomGame(coupled, allowed=allowed, **ENDLESS)
    policy = random_policy(game) * allowed
    policy /= policy.sum(axis=-1, keepdims=True)
    states = game.initial
    for _ in range(300):
        crowd = states[..., None] * policy[:, 0]
        states = np.array(
            [np.einsum("xa,xay->y", crowd[i], dense(game, 0, crowd, i)) for i in (0, 1)]
        )

    def value(table, i):
        chain = np.einsum("xa,xay->xy", table, dense(game, 0, crowd, i))
        rewards = (table * game.reward(0, crowd, i)).sum(axis=1)
        return states[i] @ np.linalg.solve(np.eye(3) - 0.8 * chain, rewards)

    pures = [np.eye(2)[[a, 1, b]] for a, b in itertools.product((0, 1), repeat=2)]
    values = [value(policy[i, 0], i) for i in (0, 1)]
    score = egta.evaluate(game, policy)
    assert score.mean_field.states[:, 0] == pytest.approx(states, abs=1e-12)
    assert score.values == pytest.approx(values, abs=1e-10)
    best = [max(value(pure, i) for pure in pures) for i in (0, 1)]
    assert score.regrets == pytest.approx(np.subtract(best, values), abs=1e-10)


@pytest.mark.parametrize(("rate", "infected"), [(0.8, 1e-9), (0.31, 0.5), (0.2, 0.5), (0.8, 0)])
def test_an_epidemic_settles_where_its_dynamics_lead(rate, infected):
    """The state without disease is always invariant, but is left if the rate is above 0.3."""
    game = Chain(
        lambda mu: [[1 - rate * mu[1], rate * mu[1]], [0.3, 0.7]], [1 - infected, infected]
    )
    expected = max(1 - 0.3 / rate, 0) if infected else 0
    assert settled(game)[1] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(("rate", "recovery"), [(0.1, 0.05), (0.02, 0.01), (0.9, 0.3)])
def test_an_epidemic_with_immunity_ends_at_the_right_one_of_a_continuum(rate, recovery):
    def moves(mu):
        return [[1 - rate * mu[1], rate * mu[1], 0], [0, 1 - recovery, recovery], [0, 0, 1]]

    states = np.array([0.99, 0.01, 0])
    found = settled(Chain(moves, states))
    for _ in range(10_000):
        states = states @ moves(states)
    assert found == pytest.approx(states, abs=1e-8)


def test_a_population_that_chatters_at_a_threshold_is_averaged_with_a_warning():
    def moves(mu):
        return [[0.99, 0.01], [0, 1]] if mu[1] < 0.3 else [[1, 0], [0.01, 0.99]]

    game = Chain(moves, [1, 0])
    with pytest.warns(UserWarning, match="never quite settles"):
        score = egta.evaluate(game, game.uniform_policy())
    assert score.mean_field.states[0, 0] == pytest.approx([0.7, 0.3], abs=0.005)
    assert score.regret == pytest.approx(0, abs=1e-12)  # since there is only one action


class Club(mfg_envs.Game):
    """A member earns 1, and leaves at the rate 0.03. Entry is open while under 30% are members."""

    def __init__(self):
        super().__init__(initial=[1, 0], n_actions=2, state_names=["out", "in"], **ENDLESS)

    def reward(self, t, crowd, population):
        return np.array([[0, -0.01], [1, 1]])  # to apply costs a little

    def transition(self, t, crowd, population):
        entry = 0.02 * (crowd[0, 1].sum() < 0.3)
        return np.array([[[1, 0], [1 - entry, entry]], [[0.03, 0.97]] * 2])


@pytest.mark.filterwarnings("ignore:the population never quite settles")
def test_chatter_is_scored_by_the_transitions_that_players_meet_over_time(tmp_path):
    """To keep 30% inside, 0.009 enter in a step. Neither side of the jump has that rate."""
    game = Club()
    score = egta.evaluate(game, np.array([[[0, 1], [0.5, 0.5]]]))
    assert score.mean_field.states[0, 0] == pytest.approx([0.7, 0.3], abs=0.005)
    assert score.values[0] == pytest.approx(
        (0.3 - 0.7 * 0.01) / (1 - ENDLESS["discount"]), rel=0.015
    )
    assert score.regret == pytest.approx(0, abs=1e-9)  # with entry closed, to apply would be a loss

    egta.train(tmp_path, game=game, oracle="exact", iterations=4)
    assert "it chatters" in (tmp_path / "report.html").read_text()
    saved = egta.load_run(tmp_path, game=game)
    envs = gymnasium.make_vec("mfg_envs/Game-v0", 20_000, game=game, mean_field=saved.mean_field)
    envs.reset(seed=0)
    rewards = [envs.step(np.ones(20_000, dtype=int))[1] for _ in range(10)]
    entered = (rewards[-1] > 0)[rewards[0] < 0].mean()
    rate = 0.009 / 0.7
    assert entered == pytest.approx(0.3 * (1 - (0.97 - rate) ** 9), rel=0.15)
    assert saved.act(0, ["out"], deterministic=True) == saved.act(0, [0], deterministic=True) == 1
    with pytest.raises(egta.InputError, match="Did you mean 'out'"):
        saved.act(0, ["outt"])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.filterwarnings("error")
def test_the_smallest_chatter_is_averaged_but_rounding_is_no_chatter(dtype):
    def smooth(mu):
        return np.array([[1 - 0.7 * mu[1], 0.7 * mu[1]], [0.3, 0.7]], dtype)

    assert settled(Chain(smooth, [0.5, 0.5]))[1] == pytest.approx(4 / 7, abs=1e-6)

    def jumping(mu):
        entering = 1e-8 * (mu[1] < 0.3)
        return np.array([[1 - entering, entering], [1e-8, 1 - 1e-8]], dtype)

    with pytest.warns(UserWarning, match="chatters"):
        assert settled(Chain(jumping, [0.7, 0.3]))[1] == pytest.approx(0.3, abs=1e-6)


def test_implicit_steps_that_overshoot_still_end_at_the_fixed_point():
    def moves(mu):
        entering = 1e-7 / (1 + np.exp(60 * (mu[1] - 0.3)))
        return [[1 - entering, entering], [1e-8, 1 - 1e-8]]

    expected = brentq(lambda x: (1 - x) * moves([0, x])[0][1] - 1e-8 * x, 0, 1, xtol=1e-15)
    assert settled(Chain(moves, [1, 0]))[1] == pytest.approx(expected, abs=1e-10)


def test_chatter_with_a_long_period_is_averaged():
    """A sawtooth: 40 steps of a slow leak, and then one that fills up again."""

    def moves(mu):
        return [[0.99, 0.01], [0, 1]] if mu[1] < 0.3 else [[1, 0], [0.0006, 0.9994]]

    with pytest.warns(UserWarning, match="never quite settles"):
        assert settled(Chain(moves, [1, 0])) == pytest.approx([0.7, 0.3], abs=0.005)


def test_an_oscillation_that_dies_slowly_is_not_taken_for_chatter():
    """Each step multiplies the distance from 0.5 by about -0.998."""

    def moves(mu):
        gap = mu[1] - 0.5
        share = 0.5 - 0.998 * gap + 30 * gap**3
        return [[1 - share, share]] * 2

    assert settled(Chain(moves, [0.495, 0.505])) == pytest.approx([0.5, 0.5], abs=1e-9)


@pytest.mark.parametrize("rate", [1e-5, 1e-8, 1e-11])
def test_a_population_that_creeps_is_followed_to_its_end(rate):
    """An epidemic in slow motion settles where the fast one does."""
    game = Chain(
        lambda mu: [[1 - 4 * rate * mu[1], 4 * rate * mu[1]], [rate, 1 - rate]], [0.9, 0.1]
    )
    assert settled(game)[1] == pytest.approx(0.75, abs=1e-9)


@pytest.mark.parametrize("rate", [1e-4, 1e-9])
@pytest.mark.filterwarnings("ignore:the population never quite settles")
def test_a_population_that_creeps_into_a_full_room_stops_at_its_capacity(rate):
    def moves(mu):
        entering = rate * (mu[1] < 0.3)
        return [[1 - entering, entering], [rate / 5, 1 - rate / 5]]

    assert settled(Chain(moves, [1, 0]))[1] == pytest.approx(0.3, abs=1e-3)


def test_a_solve_that_gains_nothing_is_not_repeated():
    """The ring's empirical game is so stiff that the first 20 steps may all raise its regret."""
    game = mfg_envs.make_game("beach-bar-1d", horizon=math.inf, discount=0.99)
    regrets = [row["regret"] for row in egta.solve(game, iterations=50).history]
    assert min(regrets[40:]) < 0.6 * min(regrets[:16])


def test_a_period_is_averaged_and_a_population_that_chases_itself_is_refused():
    rotating = Chain(lambda mu: np.roll(np.eye(3), 1, axis=1) + 0 * mu, [1, 0, 0])
    assert settled(rotating) == pytest.approx(1 / 3)
    fleeing = Chain(lambda mu: [np.eye(2)[mu.argmin()]] * 2, [0.7, 0.3])
    with pytest.raises(egta.InputError, match="never settles"):
        settled(fleeing)


@pytest.mark.parametrize(
    "solve",
    [
        egta.solve,
        egta.fictitious_play,
        egta.mirror_descent,
        lambda game: egta.solve(game, solver="newton"),
        lambda game: egta.solve(game, solver=egta.make_solver("rd", steps=50), iterations=6),
        lambda game: egta.solve(game, loop=egta.make_loop("auto", columns=3), iterations=10),
    ],
)
@pytest.mark.parametrize("game", [ring(), RandomGame(True, **ENDLESS)], ids=["ring", "coupled"])
def test_every_method_improves_and_reports_the_regret_of_its_policy(solve, game):
    result = solve(game)
    assert result.policy.shape[1] == result.mean_field.states.shape[1] == 1
    assert result.regret == pytest.approx(egta.evaluate(game, result.policy).regret, abs=1e-9)
    assert result.regret < result.history[0]["regret"] / 3


def test_the_policy_of_a_transient_state_is_kept():
    """Everyone leaves state 0 for good, and the choice made there decides where they end."""

    class Fork(mfg_envs.Game):
        def reward(self, t, crowd, population):
            return np.array([[0], [0], [1.0]])

        def transition(self, t, crowd, population):
            return np.eye(3)[[[1, 2], [1, 1], [2, 2]]]

    game = Fork(initial=[1, 0, 0], n_actions=2, **ENDLESS)
    for solve in (egta.solve, egta.fictitious_play):
        result = solve(game, iterations=3)
        assert result.mean_field.states[0, 0] == pytest.approx([0, *result.policy[0, 0, 0]])
    assert result.policy[0, 0, 0] == pytest.approx([1 / 8, 7 / 8])  # an average, here too


def test_aiyagaris_economy_has_the_capital_that_bisection_finds():
    result = egta.solve(Aiyagari(), iterations=40, tolerance=1e-5)
    assert result.regret <= 1e-5
    assert result.outcomes["capital"] == pytest.approx([8.094], abs=0.005)


@pytest.mark.parametrize("observation", ["crowd-aware", "one-hot"])
def test_an_env_starts_from_the_mean_field_shows_no_time_and_is_truncated(observation):
    game = ring(noise=0.2, crowd_aversion=0.3)
    result = egta.solve(game, iterations=10)
    options = {"game": game, "mean_field": result.mean_field, "observation": observation}
    env = gymnasium.make("mfg_envs/Game-v0", render_mode="ansi", **options).unwrapped
    check_env(env)
    sb3_check_env(env)
    envs = gymnasium.make_vec("mfg_envs/Game-v0", num_envs=4000, **options)
    observations, info = envs.reset(seed=0)
    assert np.bincount(info["state"]) / 4000 == pytest.approx(
        result.mean_field.states[0, 0], abs=0.03
    )
    looks = observations[np.unique(info["state"], return_index=True)[1]]
    for t in range(10):
        observations, _, terminated, truncated, info = envs.step(np.ones(4000, dtype=int))
        assert np.array_equal(observations, looks[info["state"]])
        assert (terminated.any(), truncated.all()) == (False, t == 9)
    mean, error = earned(result, game, observation=observation)
    assert mean == pytest.approx(10 * 0.2 * result.history[-1]["values"][0], abs=4 * error)


def test_sb3_is_told_to_bootstrap():
    envs = oracles.BatchedVecEnv(gymnasium.make_vec("mfg_envs/Game-v0", num_envs=2, game=ring()))
    envs.reset()
    *_, dones, infos = [envs.step(np.zeros(2, dtype=int)) for _ in range(10)][-1]
    assert dones.all()
    assert infos[0]["TimeLimit.truncated"]


@pytest.mark.parametrize("name", ["ppo", "dqn"])
def test_a_learner_finds_most_of_the_gain(name):
    def learns(seed):
        oracle = oracles.make_oracle(name, steps=20_000)
        return (
            egta.solve(ring(), oracle=oracle, iterations=1, seed=seed).history[1]["capture"] > 0.8
        )

    assert on_most_seeds(learns)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ring(discount=1), "discount is below 1"),
        (lambda: sis.make(math.inf), "discount is below 1"),
        (lambda: RandomGame(False, final_reward=max, **ENDLESS), "no final_reward"),
        (lambda: mfg_envs.ScenarioGame([ring(), ring()]), "needs a finite horizon"),
        (lambda: mfg_envs.make_game("beach-bar-closing", **ENDLESS), "needs a finite horizon"),
        (lambda: walk(horizon=math.inf), "write a tabular game"),
        (lambda: egta.solve(ring(), simulator="sampled"), "use the simulator exact"),
        (lambda: egta.rollout(egta.solve(ring(), iterations=0)), "result.agent"),
        (lambda: egta.finite_player_regret(egta.solve(ring(), iterations=0), 9), "up to a horizon"),
        (lambda: egta.solve(ring(), iterations=0).act(1, [0]), "stationary, so t"),
        (lambda: ring(horizon=-math.inf), "horizon must be"),
    ],
)
def test_what_cannot_apply_is_refused_with_the_reason(call, message):
    with pytest.raises(egta.InputError, match=message):
        call()


@pytest.mark.usefixtures("no_reports")
@pytest.mark.parametrize(
    "flags",
    [
        "--set oracle.steps=1000 --set loop.columns=4",
        "--method fp",
        "--method omd --game chasing --size 3",
    ],
)
def test_a_run_resumes_and_its_config_repeats(flags, tmp_path):
    flags = f"--size 8 --horizon inf --set game.discount=0.9 {flags}".split()
    assert cli("train", *flags, "--iterations", 4, "--out", tmp_path / "whole") == 0
    config = tmp_path / "whole/config.json"
    assert json.loads(config.read_text())["game"]["horizon"] == "inf"
    assert cli("train", "--config", config, "--iterations", 2, "--out", tmp_path / "parts") == 0
    assert cli("resume", tmp_path / "parts", "--iterations", 4) == 0
    assert_same_run(tmp_path / "parts", tmp_path / "whole")
    assert events(tmp_path / "whole").Images("egta/mean_field")
    assert cli("export", tmp_path / "whole") == 0


@pytest.mark.usefixtures("no_figure_files")
def test_a_sweep_runs_and_no_picture_has_a_time_axis(tmp_path):
    path = tmp_path / "sweep.toml"
    path.write_text(
        'size = 6\nhorizon = inf\noracle = "exact"\niterations = 2\n'
        '[sweep]\n"game.discount" = [0.5, 0.9]\n'
    )
    assert cli("sweep", path, "--out", tmp_path / "out") == 0
    assert "mean distance to the bar" in (tmp_path / "out/summary.csv").read_text()
    games = ring(), RandomGame(False, **ENDLESS), mfg_envs.make_game("chasing", **ENDLESS)
    for game, kind in itertools.product(games, ("crowd", "policy")):
        for axes in egta.plot(egta.solve(game, iterations=1), kind).axes:
            assert axes.get_xlabel() != "time"
            assert "t =" not in axes.get_title()
