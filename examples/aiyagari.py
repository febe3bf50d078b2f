"""A stationary economy: mfg-egta train --game examples.aiyagari:Aiyagari --oracle exact

After Aiyagari (1994), "Uninsured idiosyncratic risk and aggregate saving", with the numbers of
QuantEcon's lecture on it.
"""

import math

import numpy as np
from scipy import sparse

import mfg_envs


class Aiyagari(mfg_envs.Game):
    """A household has an income and assets, and chooses its next assets.

    The state is `income's index * points + assets' index`. Mean assets are the economy's capital,
    which sets the interest rate and the wage.
    """

    def __init__(
        self,
        points=200,
        max_assets=20.0,
        incomes=(0.1, 1.0),
        switching=0.1,
        discount=0.96,
        capital_share=0.33,
        depreciation=0.05,
        penalty=1000.0,
    ):
        self.choices = np.linspace(1e-10, max_assets, points)
        self.assets = np.tile(self.choices, 2)
        self.income = np.repeat(incomes, points)
        super().__init__(
            horizon=math.inf,
            discount=discount,
            initial=np.full(2 * points, 0.5 / points),
            n_actions=points,
            state_names=[f"income {y:g}, assets {k:.2f}" for y in incomes for k in self.choices],
            action_names=[f"next assets {k:.2f}" for k in self.choices],
            outcomes=self.aggregates,
        )
        self.switching = switching
        self.capital_share = capital_share
        self.depreciation = depreciation
        self.penalty = penalty

    def prices(self, capital):
        """The interest rate and the wage of a Cobb-Douglas firm."""
        alpha = self.capital_share
        capital = max(capital, 0.01)
        return alpha * capital ** (alpha - 1) - self.depreciation, (1 - alpha) * capital**alpha

    def reward(self, t, crowd, population):
        interest, wage = self.prices(crowd[0].sum(axis=1) @ self.assets)
        cash = wage * self.income + (1 + interest) * self.assets
        consumption = cash[:, None] - self.choices
        # What is affordable depends on the prices, so a fixed mask cannot say it.
        rewards = np.full(consumption.shape, -self.penalty)
        return np.log(consumption, out=rewards, where=consumption > 0)

    def transition(self, t, crowd, population):
        points = len(self.choices)
        income_chain = np.where(np.eye(2), 1 - self.switching, self.switching)
        return sparse.kron(income_chain, sparse.vstack([sparse.eye(points)] * points))

    def aggregates(self, t, crowd):
        shares = crowd[0].sum(axis=1).reshape(2, -1).sum(axis=0)  # by assets
        capital = shares @ self.choices
        interest, wage = self.prices(capital)
        gaps = abs(self.choices[:, None] - self.choices)
        percentiles = self.choices[np.searchsorted(shares.cumsum(), [0.1, 0.5, 0.9])]
        return {
            "interest rate": interest,
            "wage": wage,
            "capital": capital,
            "Gini coefficient of wealth": shares @ gaps @ shares / (2 * capital),
            **{
                f"wealth, percentile {p}": k for p, k in zip((10, 50, 90), percentiles, strict=True)
            },
        }
