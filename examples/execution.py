"""Optimal execution: mfg-egta train --game examples.execution:Execution --oracle planner

After Cardaliaguet and Lehalle (2018), "Mean field game of controls and an application to trade
crowding".
"""

import numpy as np
from gymnasium.spaces import Box

import mfg_envs


class Execution(mfg_envs.ParticleGame):
    """Traders unwind an inventory x at the rate a. Their mean rate of trading moves the price."""

    def __init__(
        self,
        horizon=25,
        span=5.0,
        start_mean=10.0,
        start_std=2.0,
        max_rate=20.0,
        price_impact=0.4,
        trading_cost=0.2,
        inventory_cost=0.1,
        final_cost=2.5,
    ):
        super().__init__(
            horizon=horizon,
            state_space=Box(-np.inf, np.inf, (1,)),
            action_space=Box(-max_rate, max_rate, (1,)),
            final_reward=self.leftover,
            state_names=["inventory"],
            action_names=["trading rate"],
            outcomes=lambda t, crowd: {
                "mean inventory": crowd.mean(0)[0],
                "drift of the price": price_impact * crowd.weights[0] @ crowd.actions[0][:, 0],
            },
        )
        self.span = span
        self.start_mean = start_mean
        self.start_std = start_std
        self.price_impact = price_impact
        self.trading_cost = trading_cost
        self.inventory_cost = inventory_cost
        self.final_cost = final_cost

    def start(self, players, rng, population):
        return rng.normal(self.start_mean, self.start_std, (players, 1))

    def summary(self, t, crowd):
        return crowd.weights[0] @ crowd.actions[0][:, 0]

    def reward(self, t, states, actions, mean_rate, population):
        inventory = states[:, 0]
        rate = actions[:, 0]
        gain = self.price_impact * inventory * mean_rate
        cost = self.trading_cost * rate**2 + self.inventory_cost * inventory**2
        return self.span / self.horizon * (gain - cost)

    def move(self, t, states, actions, mean_rate, rng, population):
        return states + self.span / self.horizon * actions

    def leftover(self, states, crowd, population):
        return -self.final_cost * states[:, 0] ** 2
