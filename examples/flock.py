"""A game given as a simulator: mfg-egta train --game examples.flock:Flock"""

import numpy as np
from gymnasium.spaces import Box

import mfg_envs


class Flock(mfg_envs.ParticleGame):
    """Birds make for a roost at (1, 1). They like the flock's centre, but not a crush."""

    def __init__(self, horizon=8, crush=0.1):
        super().__init__(
            horizon=horizon,
            state_space=Box(-np.inf, np.inf, (2,)),
            action_space=Box(-1, 1, (2,)),
            state_names=["east", "north"],
            action_names=["speed east", "speed north"],
            landmarks=[[1, 1]],
        )
        self.crush = crush

    def start(self, players, rng, population):
        return rng.normal(0, 0.3, (players, 2))

    def reward(self, t, states, actions, crowd, population):
        apart = 0.3 * (states - crowd.mean(population)) ** 2
        costs = ((states - 1) ** 2 + apart + 0.2 * actions**2).sum(axis=1)
        return -costs - self.crush * crowd.density(states, 0.15, population)

    def move(self, t, states, actions, crowd, rng, population):
        return states + 0.3 * actions + rng.normal(0, 0.05, states.shape)
