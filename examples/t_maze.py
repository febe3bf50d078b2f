"""A T-maze (Bakker, 2001), which needs memory. It needs: pip install sb3-contrib

mfg-egta train --game examples.t_maze:make --oracle recurrent-ppo --iterations 2
"""

import gymnasium
import numpy as np

import mfg_envs


class TMaze(gymnasium.Env):
    """A sign at the start shows which arm has a prize. Only the last action chooses an arm."""

    def __init__(self, length):
        self.length = length
        self.observation_space = gymnasium.spaces.Discrete(3)  # left, right, or a bare corridor
        self.action_space = gymnasium.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.position = 0
        self.prize = int(self.np_random.integers(2))
        return self.prize, {}

    def step(self, action):
        self.position += 1
        has_chosen = self.position == self.length
        return 2, float(has_chosen and action == self.prize), has_chosen, False, {}


def make(length=6, cost=0.4):
    """An arm costs `cost` times the share who choose it. The best value is 1 - cost / 2."""

    def reward(t, features, actions, rewards, crowd, population):
        shares = np.bincount(crowd.actions[0], crowd.weights[0], 2)
        return rewards - cost * shares[actions] * (t == length - 1)

    return mfg_envs.EnvGame(
        lambda: TMaze(length),
        horizon=length,
        features=lambda env, observation: [env.prize],
        reward=reward,
        state_names=["prize"],
        action_names=["left", "right"],
    )
