"""Competing investors: mfg-egta train --game examples.investors:Investors --oracle planner

After Lacker and Zariphopoulou (2019), "Mean field and n-agent games for optimal investment under
relative performance criteria", with the numbers of Min and Hu (2021).
"""

import numpy as np
from gymnasium.spaces import Box

import mfg_envs

# A state is an investor's wealth, and then five traits that never change. Each starts uniform.
RANGES = {
    "wealth": (0, 1),
    "risk tolerance": (5, 5.5),
    "expected return": (0.1, 0.35),
    "own volatility": (0.2, 0.4),
    "market volatility": (0.2, 0.4),
    "competitiveness": (0, 1),
}


class Investors(mfg_envs.ParticleGame):
    """Each invests an amount in a stock of their own, and wants to end up richer than the rest.

    The equilibrium amount is constant in time, and is the same for any number of steps `horizon`.
    """

    def __init__(self, horizon=1, max_amount=40.0):
        super().__init__(
            horizon=horizon,
            state_space=Box(-np.inf, np.inf, (len(RANGES),)),
            action_space=Box(0, max_amount, (1,)),
            final_reward=self.utility,
            shock=self.market,
            state_names=list(RANGES),
            action_names=["amount invested"],
            outcomes=lambda t, crowd: {
                "mean wealth": crowd.mean(0)[0],
                "mean amount": crowd.weights[0] @ crowd.actions[0][:, 0],
            },
        )
        self.dt = 1 / horizon

    def market(self, t, last, rng):
        """A Brownian motion."""
        return [0.0] if last is None else last + rng.normal(0, np.sqrt(self.dt))

    def start(self, players, rng, population):
        return rng.uniform(*np.transpose(list(RANGES.values())), (players, len(RANGES)))

    def reward(self, t, states, actions, crowd, population):
        return np.zeros(len(states))

    def move(self, t, states, actions, crowd, rng, population):
        wealth, _, drift, own, market, _ = states.T
        returns = drift * self.dt + own * rng.normal(0, np.sqrt(self.dt), len(states))
        returns += market * (crowd.next_shock - crowd.shock)
        return np.column_stack([wealth + actions[:, 0] * returns, states[:, 1:]])

    def utility(self, states, crowd, population):
        wealth, tolerance, *_, competitiveness = states.T
        return -np.exp(-(wealth - competitiveness * crowd.mean(0)[0]) / tolerance)
