"""The general path, for games whose transitions depend on the mean field."""

import numpy as np

from egta.empirical.strategy import expand
from egta.empirical.tabular import TabularEmpiricalGame
from mfg_envs import MeanField
from mfg_envs.inputs.checks import Floats


class CoupledEmpiricalGame(TabularEmpiricalGame):
    """Solves the forward equation of all strategies together, under their mixture's transitions.

    A strategy of zero weight moves with the rest but adds nothing to the mean field, as a deviator.
    """

    is_coupled = True

    def _changed(self) -> None:
        super()._changed()
        self._policies: Floats | None = None  # (T, K, X, A), stacked at the first query

    def _payoffs(self, weights: Floats) -> tuple[MeanField, Floats]:
        rules = self.rules
        populations, horizon, n_states, n_actions = rules.policy_shape
        if self._policies is None:
            everyone = [expand(s, n_actions) for tables in self.strategies for s in tables]
            self._policies = np.ascontiguousarray(np.stack(everyone, axis=1))
        occupancy = np.empty(rules.policy_shape)
        states = np.empty((populations, horizon + 1, n_states))
        states[:, 0] = rules.initial
        utilities = np.zeros(self.simplices.size)
        distributions = rules.initial[self.simplices.simplex_of]  # (K, X), one for each strategy
        for t in range(horizon):
            by_strategy = distributions.repeat(n_actions).reshape(-1, n_states, n_actions)
            by_strategy *= self._policies[t]
            for i, part in enumerate(self.simplices.slices):
                occupancy[i, t] = np.einsum("k,kxa->xa", weights[part], by_strategy[part])
            rewards = rules.rewards_at(t, occupancy[:, t])
            kernels = rules.kernels_at(t, occupancy[:, t])
            for i, part in enumerate(self.simplices.slices):
                acting = by_strategy[part]
                utilities[part] += rules.discounts[t] * np.einsum("kxa,xa->k", acting, rewards[i])
                distributions[part] = (kernels[i].transposed @ acting.T.reshape(-1, len(acting))).T
                states[i, t + 1] = weights[part] @ distributions[part]
        final = rules.discounts[-1] * rules.final_rewards(states[:, -1])
        utilities += (distributions * final[self.simplices.simplex_of]).sum(axis=1)
        return MeanField(states, occupancy), utilities
