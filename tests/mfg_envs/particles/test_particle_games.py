"""What a particle game is: its crowd, its checks, its envs, and the built-in ones."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.env_checker import check_env as check_sb3_env

import egta
import mfg_envs
import oracles
from benchmarks.truth import beach_bar_regret, linear_quadratic_regret
from mfg_envs.core.policy import pure
from mfg_envs.particles.checked import CheckedParticleGame
from mfg_envs.particles.frozen import FrozenParticleGame
from mfg_envs.particles.simulation import stratified_start
from tests.support.particle_games import Ring, Steer, at_random

IDS = ["LinearQuadratic", "BeachBarContinuous", "ChasingContinuous"]


@pytest.mark.parametrize(
    ("name", "value", "truth", "regret"),
    [
        ("linear-quadratic", -33.0, linear_quadratic_regret, 24.8),
        ("beach-bar-continuous", -13.4, beach_bar_regret, 31.1),
    ],
)
def test_acting_uniformly_is_worth_what_the_design_says(name, value, truth, regret):
    played = at_random(game := mfg_envs.make_game(name), 100_000)
    assert played.rewards.sum(axis=1).mean() == pytest.approx(value, abs=0.15)
    assert truth(game, played) == pytest.approx(regret, abs=0.2)


def test_an_even_start_has_the_games_distribution_and_less_noise():
    game = CheckedParticleGame(mfg_envs.make_game("linear-quadratic"))
    starts = np.array([stratified_start(game, 0, 100, (seed,)) for seed in range(100)])
    assert (starts.mean(), starts.std()) == pytest.approx((-1, 0.5), abs=0.01)
    assert starts.mean(axis=1).std() < 0.4 * 0.5 / np.sqrt(100)


def spoil(method, change):
    def spoilt(self, *given):
        result = getattr(Steer, method)(self, *given)
        is_hit = given[-1] == 1 and (method == "start" or given[0] == 1)
        return change(result, *given) if is_hit else result

    game = type("Spoilt", (Steer,), {method: spoilt})()
    game.state_space = spaces.Box(-100, 100, (1,))
    return game


def scribble(result, t, states, *_):
    states += 1
    return result


def noisy(result, *_):
    return result + np.random.default_rng().random(result.shape)


@pytest.mark.parametrize(
    ("method", "change", "message"),
    [
        ("start", lambda x, *_: x[:, 0], r"has shape \(1000,\)"),
        ("start", noisy, "gives two results"),
        ("reward", lambda r, *_: r[:, None], r"has shape \(257, 1\)"),
        ("reward", lambda r, *_: r * np.nan, "gives NaN"),
        ("reward", noisy, "gives two results"),
        ("reward", scribble, "changes an input array"),
        ("move", lambda x, *_: x + 1000, "gives a state outside state_space"),
        ("move", scribble, "changes an input array"),
        ("move", noisy, "gives two results.*from rng"),
        ("observe", lambda x, *_: np.hstack([x, x]), "has shape"),
    ],
)
def test_check_game_names_the_method_time_and_population(method, change, message):
    t = int(method != "start")
    with pytest.raises(ValueError, match=f"{method} at time {t}, population 1 {message}"):
        mfg_envs.check_game(spoil(method, change))


def test_a_summary_that_draws_numbers_and_bad_spaces_are_refused():
    game = Ring(5, 2)
    game.summary = lambda t, crowd: np.random.default_rng().random(5)
    with pytest.raises(ValueError, match=r"summary at time 0.*two results"):
        mfg_envs.check_game(game)
    for name, space in [("action", spaces.Box(0, np.inf, (1,))), ("state", spaces.Discrete(3))]:
        setattr(game := Ring(5, 2), f"{name}_space", space)
        with pytest.raises(ValueError, match=f"{name}_space must be"):
            mfg_envs.check_game(game)


@pytest.mark.filterwarnings("ignore:.*(normalized|symmetric)")
@pytest.mark.parametrize("name", [*IDS, "Game"])
def test_envs_pass_both_checkers_and_render(name):
    options = {"game": Ring(6, 3)} if name == "Game" else {"horizon": 3}
    env = gymnasium.make(f"mfg_envs/{name}-v0", render_mode="rgb_array", **options)
    mfg_envs.check_game(env.unwrapped.game)
    check_env(env.unwrapped)
    check_sb3_env(env)
    env.reset(seed=0)
    assert (env.render() == (214, 39, 40)).all(axis=-1).any()


def test_the_batched_env_pays_what_a_rollout_does_and_calls_summary_once_a_step():
    calls = []

    class Counting(Steer):
        def summary(self, t, crowd):
            calls.append(t)
            return crowd

    played = at_random(game := Counting(coupled=True), 50_000)
    calls.clear()
    envs = gymnasium.make_vec(
        "mfg_envs/Game-v0", 50_000, game=game, mean_field=played, population=1
    )
    envs.reset(seed=0)
    rng = np.random.default_rng(0)
    for t in range(2):
        observations, rewards, *_, info = envs.step(rng.uniform(1, 5, (50_000, 1)))
        assert rewards.mean() == pytest.approx(played.rewards[1, t].mean(), rel=0.03)
        np.testing.assert_allclose(observations[:, :1], info["state"], rtol=1e-6)
    assert calls == [0, 1]
    envs.reset()
    envs.step(np.full((50_000, 1), 99.0))  # clipped, as the game asserts
    with pytest.raises(ValueError, match="invalid action"):
        envs.step(np.full((50_000, 1), np.nan))


@pytest.mark.parametrize("activation", ["ReLU", "Tanh", "LeakyReLU", "ELU", "SiLU"])
def test_a_network_computes_what_torch_does(activation):
    nn = torch.nn
    module = nn.Sequential(nn.Linear(3, 5), getattr(nn, activation)(), nn.Linear(5, 2))
    inputs = torch.randn(3000, 3, generator=torch.Generator().manual_seed(0))
    network = oracles.Network.from_arrays(oracles.Network.from_torch(module).arrays())
    np.testing.assert_allclose(network(inputs.numpy()), module(inputs).detach(), atol=1e-5)
    with pytest.raises(ValueError, match="must be Linear layers"):
        oracles.Network.from_torch(module, nn.Dropout())


def test_the_true_regret_is_what_the_riccati_reply_gains():
    """A check of the benchmarks' truth: with one step left, the best action is to do nothing."""
    played = at_random(game := mfg_envs.make_game("linear-quadratic", horizon=1), 20_000)
    rest = pure(oracles.Network([(np.zeros((2, 5)), np.zeros(2))]))
    frozen, uniform = (
        FrozenParticleGame.checked(CheckedParticleGame(game), played),
        pure(oracles.Network([])),
    )
    gain = frozen.value(rest, 0, 20_000, (1,)) - frozen.value(uniform, 0, 20_000, (1,))
    assert linear_quadratic_regret(game, played) == pytest.approx(gain, rel=0.02)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda game: egta.solve(game, oracle="exact"), "exact oracle needs a tabular game.*ppo"),
        (lambda game: egta.solve(game, solver="newton"), "use the solver surrogate-rd"),
        (lambda game: egta.solve(game, simulator="exact"), "use the simulator sampled"),
        (lambda game: egta.solve(game, oracle="dqn"), "sac and td3 only Box"),
        (lambda _: egta.solve(Ring(4, 2), oracle="sac"), "dqn takes only Discrete"),
        (egta.mirror_descent, "use solve or fictitious_play"),
        (egta.reference_equilibrium, "use solve"),
        (lambda game: egta.evaluate(game, None), "must have a predict method"),
        (
            lambda game: egta.solve(game, simulator=egta.make_simulator("sampled", players=1e7)),
            "GB of memory",
        ),
    ],
)
def test_what_needs_tables_says_what_to_use(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt(mfg_envs.make_game("linear-quadratic", dim=20))
