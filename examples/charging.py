"""Valley filling: mfg-egta train --game examples.charging:Charging --oracle planner

After Ma, Callaway and Hiskens (2013), "Decentralized charging control of large populations of
plug-in electric vehicles". Its states are continuous, and its actions are discrete.
"""

import numpy as np
from gymnasium.spaces import Box, Discrete

import mfg_envs


class Charging(mfg_envs.ParticleGame):
    """Cars take 0, 1 or 2 units of charge in each step of a night. The price rises with the load.

    Other demand is lowest in the middle of the night, and the cars fill that valley. A car that is
    not full in the morning pays for the square of what it lacks.
    """

    def __init__(self, horizon=20, unit=0.06, valley_depth=0.4, car_load=0.5, shortfall_cost=20.0):
        super().__init__(
            horizon=horizon,
            state_space=Box(0, 1, (1,)),
            action_space=Discrete(3),
            final_reward=self.shortfall,
            state_names=["charge"],
            action_names=["off", "slow", "fast"],
            outcomes=lambda t, crowd: {
                "mean charge": crowd.mean(0)[0],
                "price": self.summary(t, crowd),
            },
        )
        self.unit = unit
        self.valley_depth = valley_depth
        self.car_load = car_load
        self.shortfall_cost = shortfall_cost

    def start(self, players, rng, population):
        return rng.uniform(0.1, 0.5, (players, 1))

    def summary(self, t, crowd):
        other_demand = 1 + self.valley_depth * np.cos(2 * np.pi * t / self.horizon)
        mean_units = crowd.weights[0] @ crowd.actions[0]
        return 2 * (other_demand + self.car_load * mean_units) ** 2

    def reward(self, t, states, actions, price, population):
        return -self.unit * actions * price

    def move(self, t, states, actions, price, rng, population):
        return np.minimum(states + self.unit * actions[:, None], 1)

    def shortfall(self, states, crowd, population):
        return -self.shortfall_cost * (1 - states[:, 0]) ** 2
