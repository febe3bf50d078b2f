"""Interbank lending: mfg-egta train --game examples.systemic_risk:SystemicRisk --oracle planner

After Carmona, Fouque and Sun (2015), "Mean field games and systemic risk".
"""

import numpy as np
from gymnasium.spaces import Box

import mfg_envs


class SystemicRisk(mfg_envs.ParticleGame):
    """Banks borrow or lend at the rate a, to keep their reserves x near the mean of all banks."""

    def __init__(
        self,
        horizon=25,
        span=1.0,
        start_mean=0.0,
        start_std=1.0,
        max_rate=15.0,
        reversion=1.0,
        volatility=1.0,
        incentive=1.0,
        gap_cost=5.0,
        final_cost=0.5,
    ):
        super().__init__(
            horizon=horizon,
            state_space=Box(-np.inf, np.inf, (1,)),
            action_space=Box(-max_rate, max_rate, (1,)),
            final_reward=self.final_gap,
            state_names=["reserves"],
            action_names=["borrowing rate"],
            outcomes=self.dispersion,
        )
        self.span = span
        self.start_mean = start_mean
        self.start_std = start_std
        self.reversion = reversion
        self.volatility = volatility
        self.incentive = incentive
        self.gap_cost = gap_cost
        self.final_cost = final_cost

    def start(self, players, rng, population):
        return rng.normal(self.start_mean, self.start_std, (players, 1))

    def summary(self, t, crowd):
        return crowd.mean(0)[0]

    def reward(self, t, states, actions, mean, population):
        gap = mean - states[:, 0]
        rate = actions[:, 0]
        cost = rate**2 / 2 - self.incentive * rate * gap + self.gap_cost * gap**2
        return -self.span / self.horizon * cost

    def move(self, t, states, actions, mean, rng, population):
        dt = self.span / self.horizon
        drift = self.reversion * (mean - states) + actions
        return states + dt * drift + self.volatility * np.sqrt(dt) * rng.normal(size=states.shape)

    def dispersion(self, t, crowd):
        gaps = crowd.states[0][:, 0] - crowd.mean(0)[0]
        return {
            "standard deviation of reserves": np.sqrt(crowd.weights[0] @ gaps**2),
            "volume of borrowing": crowd.weights[0] @ crowd.actions[0][:, 0].clip(0),
        }

    def final_gap(self, states, crowd, population):
        return -self.final_cost * (crowd.mean(0)[0] - states[:, 0]) ** 2
