"""SB3's own options and habits, in a particle game."""

from functools import partial

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.callbacks import CheckpointCallback, EvalCallback
from stable_baselines3.common.noise import NormalActionNoise, VectorizedActionNoise
from stable_baselines3.common.torch_layers import FlattenExtractor

import egta
import mfg_envs
import oracles
from mfg_envs.core.policy import pure
from mfg_envs.particles.checked import CheckedParticleGame
from mfg_envs.particles.frozen import FrozenParticleGame
from tests.support.env_games import Signal
from tests.support.helpers import on_most_seeds, tiny
from tests.support.particle_games import Ring, Steer, actions_of, at_random, walk
from tests.support.sb3 import Watch


def respond(name, game, seed=0, **options):
    oracle = oracles.make_oracle(name, **{"steps": 600, **options})
    return oracle.best_response(game, at_random(game, 1000), seed=seed).policy


class Mirror(FlattenExtractor):
    def forward(self, observations):
        return -self.flatten(observations)


class Gain(FlattenExtractor):
    """It does nothing until it has been trained."""

    def __init__(self, space):
        super().__init__(space)
        self.gain = torch.nn.Parameter(torch.ones(space.shape))

    def forward(self, observations):
        return self.gain * observations


class Doubled(FlattenExtractor):
    def __init__(self, space):
        super().__init__(space)
        self._features_dim *= 2

    def forward(self, observations):
        return torch.hstack([observations, observations**2])


@pytest.mark.parametrize(
    ("name", "extractor"),
    [*((name, Mirror) for name in ("ppo", "sac", "td3", "dqn")), ("ppo", Gain), ("ppo", Doubled)],
)
def test_an_extractor_is_never_lost_to_the_fast_path(name, extractor):
    game = Ring(8, 4) if name == "dqn" else walk()
    options = {} if name == "ppo" else {"learning_starts": 200}
    arguments = {"features_extractor_class": extractor}
    oracle = oracles.make_oracle(name, steps=240, n_envs=8, policy_kwargs=arguments, **options)
    policy = oracle.best_response(game, None).policy
    assert any(isinstance(part, extractor) for part in policy.module.modules())


def test_a_module_with_a_hook_is_not_copied():
    layer = torch.nn.Linear(3, 2)
    layer.register_forward_hook(lambda module, inputs, outputs: -outputs)
    with pytest.raises(egta.InputError, match="is there a hook"):
        oracles.Network.from_torch(layer)


def first_action(network, game, state):
    return actions_of(network, game, 0, state[None])[0]


def test_eval_callback_scores_the_response_in_the_public_env():
    game = Steer(100)
    game.start = lambda n, rng, i: np.full((n, 1), 1000.0)
    game.move = lambda t, x, a, crowd, rng, i: x + a - 300
    played = at_random(game, 1000)
    env = gymnasium.make("mfg_envs/Game-v0", game=game, mean_field=played)
    judge = EvalCallback(env, eval_freq=1, n_eval_episodes=1, verbose=0, warn=False)
    own_env = judge.eval_env
    oracle = oracles.make_oracle("ppo", steps=100, callback=judge, learning_rate=1e-9)
    network = oracle.best_response(game, played).policy
    value = FrozenParticleGame.checked(CheckedParticleGame(game), played).value(
        pure(network), 0, 1, (0,)
    )
    # The env's rewards are undiscounted, and the value is at discount 0.5.
    first = game.reward(0, np.array([[1000.0]]), np.array([[300.0]]), played.crowd(0), 0)[0]
    assert first + 0.5 * (judge.last_mean_reward - first) == pytest.approx(value, rel=1e-4)
    assert judge.eval_env is own_env


@pytest.mark.parametrize(("name", "algorithm"), [("ppo", PPO), ("sac", SAC), ("td3", TD3)])
def test_a_saved_model_acts_in_the_games_env_as_the_strategy(name, algorithm, tmp_path):
    game = Steer(100)
    game.start = lambda n, rng, i: rng.normal(1e8, 1, (n, 1))  # which float32 cannot tell apart
    network = respond(name, game, save_dir=tmp_path)
    env = gymnasium.make("mfg_envs/Game-v0", game=game)
    model = algorithm.load(tmp_path / "population-0-reply-1.zip", env)
    seen = np.array([env.reset(seed=seed)[0] for seed in range(5)])
    actions = model.predict(seen, deterministic=True)[0]
    np.testing.assert_allclose(actions, actions_of(network, game, 0, seen[:, :1]), rtol=1e-5)


@pytest.mark.parametrize("is_env_game", [False, True])
def test_callbacks_save_models_that_act_in_the_games_units(is_env_game, tmp_path):
    space = Box(20, 30, (1,))
    game = walk(action_space=space)
    if is_env_game:
        game = mfg_envs.EnvGame(lambda: Signal(Box(0, 1, (1,)), space), horizon=2)
    env = gymnasium.make("mfg_envs/Game-v0", game=game)
    judge = EvalCallback(env, eval_freq=4, best_model_save_path=tmp_path, verbose=0, warn=False)
    options = {"steps": 40, "n_envs": 10, "n_steps": 4, "learning_rate": 1e-6}
    oracle = oracles.make_oracle(
        "ppo", callback=[judge, CheckpointCallback(4, tmp_path)], **options
    )
    oracle.best_response(game, None)
    models = [PPO.load(path) for path in tmp_path.iterdir()]
    actions = [model.predict(env.reset()[0], deterministic=True)[0].item() for model in models]
    assert actions == pytest.approx([25] * 3, abs=0.5)


class Dropping(FlattenExtractor):
    def forward(self, observations):
        return torch.nn.functional.dropout(observations, training=self.training)


@pytest.mark.parametrize("name", ["ppo", "dqn"])
def test_tables_are_read_in_evaluation_mode(name):
    game = tiny("beach-bar-1d")
    options = {"policy_kwargs": {"features_extractor_class": Dropping}}
    learner = oracles.make_oracle(name, **options).learner
    with learner.trainer(oracles.Request(game), 100, 100, {}) as trainer:
        read = trainer.setup.preferences
        if name == "ppo":
            read = partial(trainer.setup.policy, is_greedy=False)
        trainer.model.policy.set_training_mode(True)
        np.testing.assert_array_equal(read(trainer.model), read(trainer.model))


@pytest.mark.parametrize(
    ("name", "options"),
    [("sac", {}), ("ppo", {}), ("ppo", {"policy_kwargs": {"squash_output": True}})],
)
def test_state_dependent_exploration_learns(name, options):
    frozen = FrozenParticleGame.checked(CheckedParticleGame(game := walk()), at_random(game, 1000))
    uniform = frozen.value(pure(oracles.Network([])), 0, 1000, (0,))

    def learns(seed):
        network = respond(name, game, seed, steps=20_000, use_sde=True, **options)
        return frozen.value(pure(network), 0, 1000, (0,)) > 0.5 * uniform

    assert on_most_seeds(learns)


@pytest.mark.parametrize(("name", "game"), [("td3", walk()), ("dqn", tiny("beach-bar-1d"))])
def test_train_freq_may_count_episodes(name, game):
    options = {"train_freq": (2, "episode"), "n_envs": 10, "callback": (watch := Watch())}
    oracles.make_oracle(name, steps=480, **options).best_response(game, None)
    model = watch.models[0]
    assert model.train_freq.frequency == model.gradient_steps == 2 * game.horizon


@pytest.mark.parametrize(
    "noise", [0.2, [0.2], VectorizedActionNoise(NormalActionNoise(np.zeros(1), np.full(1, 0.2)), 4)]
)
def test_action_noise_may_be_a_standard_deviation(noise):
    respond("td3", walk(), action_noise=noise, callback=(watch := Watch()))
    assert watch.models[0].action_noise.base_noise._sigma.tolist() == [0.2]


@pytest.mark.parametrize("name", ["ppo", "sac", "td3"])
@pytest.mark.parametrize("shape", [(), (2, 2)])
def test_an_action_may_have_any_shape(name, shape):
    def move(t, x, a, crowd, rng, i):
        assert a.shape == (len(x), *shape)
        return x + a.reshape(len(x), -1)[:, :1]

    game = walk(action_space=Box(2, 3, shape), move=move)
    action = first_action(respond(name, game), game, np.zeros(1))
    assert np.shape(action) == shape
    assert np.all((action >= 2) & (action <= 3))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("td3", {"action_noise": "normal"}, "action_noise"),
        ("td3", {"action_noise": -1}, "action_noise"),
        ("td3", {"action_noise": NormalActionNoise(np.zeros(3), np.ones(3))}, "action_noise"),
        ("td3", {"train_freq": (1, "epoch")}, "train_freq"),
        ("td3", {"train_freq": (0, "step")}, "train_freq"),
        ("td3", {"policy_delay": 0}, "policy_delay"),
        ("sac", {"target_update_interval": 0}, "target_update_interval"),
        ("ppo", {"target_kl": "low"}, "target_kl"),
    ],
)
def test_an_option_that_cannot_work_is_named(name, options, message):
    with pytest.raises(egta.InputError, match=message):
        respond(name, walk(), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda _: {"train_freq": 64}, r"one rollout takes 1,920 \(train_freq"),
        (
            lambda path: {"callback": CheckpointCallback(500, path)},
            "save_freq is 500, but.* 20 calls",
        ),
    ],
)
def test_an_interval_longer_than_the_budget_is_warned_of(options, message, tmp_path):
    with pytest.warns(UserWarning, match=message):
        respond("td3", walk(), **options(tmp_path))
