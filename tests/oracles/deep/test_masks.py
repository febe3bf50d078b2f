"""The learners obey an env's own `action_masks()`."""

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces

import mfg_envs
import oracles
from oracles.deep import imitation
from oracles.deep.baselines import MunchausenLearner
from oracles.deep.policy import SB3Policy

ONE_PART = spaces.Discrete(5)
TWO_PARTS = spaces.MultiDiscrete([2, 3])


class Strict(gymnasium.Env):
    """One of the first two choices is forbidden, and one of the last two. Taking it is an error."""

    observation_space = spaces.Box(0, 1, (1,))

    def __init__(self, action_space):
        self.action_space = action_space

    def action_masks(self):
        return np.array([self.side, 1 - self.side, 1, 1 - self.side, self.side], dtype=bool)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.side = self.np_random.integers(2)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        assert self.action_masks()[choices(np.asarray([action]))].all()
        return self.reset()[0], float(np.sum(action)), False, False, {}


def choices(actions):
    return actions[:, None] if actions.ndim == 1 else actions + np.array([0, 2])


def envs_of(space):
    game = mfg_envs.EnvGame(lambda: Strict(space), horizon=2)
    return gymnasium.make_vec("mfg_envs/Game-v0", num_envs=50, game=game)


def obeys(policy, seen):
    return np.take_along_axis(seen["action_mask"], choices(policy.predict(seen)[0]), 1).all()


@pytest.mark.parametrize(
    ("name", "space"),
    [
        *((name, ONE_PART) for name in ("a2c", "dqn", "qrdqn", "munchausen")),
        *((name, TWO_PARTS) for name in ("ppo", "maskable-ppo", "recurrent-ppo")),
    ],
)
def test_no_forbidden_action_is_explored_or_stored(name, space):
    envs = envs_of(space)
    oracle = oracles.make_oracle(name.replace("munchausen", "dqn"), steps=80, n_envs=10)
    if name == "munchausen":
        oracle = MunchausenLearner(oracle, temperature=1.0, alpha=1.0)
    policy = oracle.best_response(envs.game, None).policy
    assert obeys(SB3Policy.from_arrays(policy.arrays()), envs.reset(seed=0)[0])


def test_a_cloned_model_takes_no_forbidden_action(monkeypatch):
    monkeypatch.setattr(imitation, "_UPDATES", 1)
    envs = envs_of(TWO_PARTS)
    seen, _ = envs.reset(seed=0)
    actions = seen["action_mask"][:, [1, 4]].astype(int) * [1, 2]
    assert obeys(imitation.cloned_model(envs, imitation.Demonstrations(seen, actions), 0), seen)
