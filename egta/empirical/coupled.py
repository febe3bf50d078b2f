"""The general path, for games whose transitions depend on the crowd."""

import numpy as np

from egta.empirical.strategy import expand
from egta.empirical.tabular import TabularEmpiricalGame
from mfg_envs import MeanField
from mfg_envs.inputs.checks import Floats


class CoupledEmpiricalGame(TabularEmpiricalGame):
    """Pushes all strategies forward together, through the transitions that their mixture causes.

    A strategy of zero weight moves with them but adds nothing to the crowd: it is a deviation.
    """

    _policies: Floats | None  # (T, K, X, A)

    def kept_bytes(self, strategies: int, table_bytes: float) -> float:
        _, horizon, states, actions = self.rules.policy_shape
        return strategies * (16 * horizon * states * actions + table_bytes)

    def _changed(self) -> None:
        super()._changed()
        self._policies = None

    def _play(self, weights: Floats) -> tuple[MeanField, Floats]:
        rules = self.rules
        populations, horizon, n_states, n_actions = rules.policy_shape
        states, occupancy = (
            np.empty((populations, horizon + 1, n_states)),
            np.empty(rules.policy_shape),
        )
        states[:, 0] = rules.initial
        utilities = np.zeros(self.simplices.size)
        parts = self.simplices.slices
        here = rules.initial[self.simplices.population]  # (K, X)
        if self._policies is None:
            everyone = [expand(s, n_actions) for own in self.strategies for s in own]
            self._policies = np.ascontiguousarray(np.stack(everyone, axis=1))
        for t in range(horizon):
            acting = here.repeat(n_actions).reshape(-1, n_states, n_actions)  # (K, X, A)
            acting *= self._policies[t]
            crowd = occupancy[:, t]
            for i, part in enumerate(parts):
                crowd[i] = np.einsum("k,kxa->xa", weights[part], acting[part])
            rewards, kernels = rules.rewards_at(t, crowd), rules.kernels_at(t, crowd)
            for i, part in enumerate(parts):
                utilities[part] += rules.discounts[t] * np.einsum(
                    "kxa,xa->k", acting[part], rewards[i]
                )
                here[part] = (
                    kernels[i].transposed @ acting[part].T.reshape(n_actions * n_states, -1)
                ).T
                states[i, t + 1] = weights[part] @ here[part]
        final = rules.discounts[-1] * rules.final_rewards(states[:, -1])
        utilities += (here * final[self.simplices.population]).sum(axis=1)
        return MeanField(states, occupancy), utilities
