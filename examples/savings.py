"""Precautionary saving: mfg-egta train --game examples.savings:Savings --oracle planner

A finite-horizon form of Aiyagari (1994), "Uninsured idiosyncratic risk and aggregate saving".
"""

import numpy as np
from gymnasium.spaces import Box

import mfg_envs


class Savings(mfg_envs.ParticleGame):
    """A household has assets and an income, and chooses the share of its cash to consume.

    The mean of all assets is the economy's capital, which sets the interest rate and the wage.
    """

    def __init__(
        self,
        horizon=30,
        discount=0.96,
        start_assets=6.0,
        low_income=0.1,
        high_income=1.0,
        switching=0.1,
        least_share=0.01,
        capital_share=0.33,
        depreciation=0.05,
        least_capital=0.05,
        bequest_weight=10.0,
        bequest_base=0.5,
        bequest_rate=0.1,
    ):
        super().__init__(
            horizon=horizon,
            state_space=Box(
                np.array([0, low_income]), np.array([np.inf, high_income]), dtype=np.float64
            ),
            action_space=Box(least_share, 1, (1,)),
            discount=discount,
            final_reward=self.bequest,
            state_names=["assets", "income"],
            action_names=["share consumed"],
            outcomes=self.aggregates,
        )
        self.discount = discount
        self.start_assets = start_assets
        self.incomes = (low_income, high_income)
        self.switching = switching
        self.capital_share = capital_share
        self.depreciation = depreciation
        self.least_capital = least_capital
        self.bequest_weight = bequest_weight
        self.bequest_base = bequest_base
        self.bequest_rate = bequest_rate

    def start(self, players, rng, population):
        assets = rng.uniform(0, self.start_assets, players)
        return np.column_stack([assets, rng.choice(self.incomes, players)])

    def summary(self, t, crowd):
        """The interest rate and the wage of a Cobb-Douglas firm."""
        alpha = self.capital_share
        capital_per_worker = max(crowd.mean(0)[0], self.least_capital) / np.mean(self.incomes)
        interest = alpha * capital_per_worker ** (alpha - 1) - self.depreciation
        return interest, (1 - alpha) * capital_per_worker**alpha

    def aggregates(self, t, crowd):
        prices = self.summary(t, crowd)
        consumption = crowd.actions[0][:, 0] * self.cash(crowd.states[0], prices)
        return {
            "interest rate": prices[0],
            "wage": prices[1],
            "capital": crowd.mean(0)[0],
            "consumption": crowd.weights[0] @ consumption,
        }

    def cash(self, states, prices):
        interest, wage = prices
        return (1 + interest) * states[:, 0] + wage * states[:, 1]

    def reward(self, t, states, actions, prices, population):
        return np.log(actions[:, 0] * self.cash(states, prices))

    def move(self, t, states, actions, prices, rng, population):
        assets = (1 - actions[:, 0]) * self.cash(states, prices)
        switches = rng.random(len(states)) < self.switching
        is_high = (states[:, 1] > np.mean(self.incomes)) != switches
        return np.column_stack([assets, np.where(is_high, self.incomes[1], self.incomes[0])])

    def bequest(self, states, crowd, population):
        return self.bequest_weight * np.log(self.bequest_base + self.bequest_rate * states[:, 0])
