"""Banks and a common shock: mfg-egta train --game examples.common_risk:CommonRisk --oracle planner

The systemic risk model of Carmona, Fouque and Sun (2015), with the numbers of Min and Hu (2021).
"""

import numpy as np
from gymnasium.spaces import Box

import mfg_envs


class CommonRisk(mfg_envs.ParticleGame):
    """Banks borrow at the rate a, to keep their reserves x near the mean m of all banks."""

    def __init__(self, horizon=20, volatility=0.2, correlation=0.2):
        super().__init__(
            horizon=horizon,
            state_space=Box(-np.inf, np.inf, (1,)),
            action_space=Box(-3, 3, (1,)),
            final_reward=lambda states, crowd, _: -((crowd.mean(0) - states)[:, 0] ** 2) / 2,
            shock=self.brownian_motion,
            state_names=["reserves"],
            action_names=["borrowing rate"],
            outcomes=lambda t, crowd: {"mean reserves": crowd.mean(0)[0]},
        )
        self.dt = 1 / horizon
        self.volatility = volatility
        self.correlation = correlation

    def brownian_motion(self, t, last, rng):
        return [0.0] if last is None else last + rng.normal(0, np.sqrt(self.dt))

    def start(self, players, rng, population):
        return rng.uniform(0, 1, (players, 1))

    def reward(self, t, states, actions, crowd, population):
        gaps = crowd.mean(0) - states
        return -self.dt * (actions**2 / 2 - actions * gaps + 0.75 * gaps**2)[:, 0]

    def move(self, t, states, actions, crowd, rng, population):
        common = self.correlation * (crowd.next_shock - crowd.shock)
        own = np.sqrt(1 - self.correlation**2) * rng.normal(0, np.sqrt(self.dt), states.shape)
        drift = crowd.mean(0) - states + actions
        return states + self.dt * drift + self.volatility * (common + own)
