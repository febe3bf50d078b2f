"""The empirical game of a stationary game, in agent form.

Without a start there is no moment to draw a strategy for good. So a mixture is a behaviour
strategy: at every step, a player draws a strategy by the weights of the region that they are in.
A strategy's utility is what one step by it gains over the mixture, by the mixture's own Q-values.
By the one-shot deviation principle, a policy is optimal if no such step gains anything.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from egta.empirical.base import Simplices, Table, digest, expand
from egta.empirical.columns import ColumnEmpiricalGame, Columns, state_regions
from mfg_envs import MeanField
from mfg_envs.tabular.checked import CheckedGame
from mfg_envs.tabular.frozen import freeze, induce
from mfg_envs.validation import Floats, Ints
from oracles.exact import action_values

# This share of a region's weight goes evenly to its states, so that empty ones are solved too.
# Poor play in an empty state would deter every one-shot deviation that leads there.
_EVEN_SHARE = 0.01
_LEAST_MASS = 0.01  # the share of the population that goes evenly to the regions' masses
# A solver keeps every weight above zero. Such traces of actions would make every chain dense.
_NEGLIGIBLE = 1e-13


class _PolicyColumns(Columns):
    """A column is a sparse policy (X, X * A), with each state's actions in a row of their own."""

    def __init__(self, regions: Ints, n_actions: int) -> None:
        super().__init__(np.bincount(regions) / len(regions))
        self.regions = regions
        self._n_actions = n_actions
        self.policies: list[sparse.csr_array] = []

    def add(self, strategy: Table) -> bool:
        if not self._join(strategy, digest(strategy)):
            return False
        policy = expand(strategy, self._n_actions)[0]
        places = np.flatnonzero(policy >= _NEGLIGIBLE)
        rows = np.searchsorted(places, np.arange(len(policy) + 1) * self._n_actions)
        entries = policy.ravel()[places], places, rows
        self.policies.append(sparse.csr_array(entries, (len(policy), policy.size)))
        return True

    def _column_weights(self, weights: Floats) -> Floats:
        return weights.max(axis=0)

    def _mixture(self, columns: Iterable[int], weights: Floats) -> sparse.csr_array:
        """The policy that mixes n `columns` by the `weights` (R, n) of each state's region."""
        return sum(
            sparse.diags_array(part[self.regions]) @ self.policies[column]
            for column, part in zip(columns, weights.T, strict=True)
            if part.any()
        )

    def mixed(self, mixtures: Floats) -> Self:
        other = super().mixed(mixtures)
        other.regions = np.zeros_like(self.regions)
        other.policies = [self._mixture(range(len(self.policies)), table) for table in mixtures]
        return other

    def _merge(self, leaving: Ints, parts: Floats) -> Ints:
        staying = np.setdiff1d(np.arange(len(self.members)), leaving)
        self.policies[0] = self._mixture([0, *leaving], parts)
        self.policies = [self.policies[column] for column in staying]
        return staying


class StationaryEmpiricalGame(ColumnEmpiricalGame[_PolicyColumns]):
    """A query finds the mixture's invariant distribution, and evaluates the mixture against it."""

    answers_all_at_once = True

    def __init__(self, game: CheckedGame, regions: int = 1, max_columns: int | None = None) -> None:
        by_state = state_regions(game, regions)
        columns = [_PolicyColumns(by_state, game.n_actions) for _ in game.initial]
        super().__init__(game, columns, max_columns)

    def _changed(self) -> None:
        super()._changed()
        self._regions = self._columns[0].regions  # (X,), each state's region
        vars(self).pop("_matrices", None)

    @cached_property
    def _matrices(self) -> list[sparse.csr_array]:
        """Each population's columns, stacked: (C * X, X * A)."""
        return [sparse.vstack(columns.policies, format="csr") for columns in self._columns]

    def _policy(self, weights: Floats) -> Floats:
        """The behaviour strategy of a mixture, (N, 1, X, A)."""
        pairs = zip(self._tables(weights), self._matrices, strict=True)
        rows = [table[self._regions].T.ravel() @ matrix for (_, table), matrix in pairs]
        policy = np.reshape(rows, self.game.policy_shape)
        policy[policy < _NEGLIGIBLE] = 0
        return policy / policy.sum(axis=-1, keepdims=True)

    def _payoffs(self, weights: Floats) -> tuple[MeanField, Floats]:
        game = self.game
        policy = self._policy(weights)
        mean_field = induce(game, policy)
        frozen = freeze(game, mean_field)
        utilities = []
        for i, matrix in enumerate(self._matrices):
            q = action_values(frozen, i, policy[i])[0]
            advantages = q - np.einsum("xa,xa->x", policy[i, 0], q)[:, None]
            shares = mean_field.states[i, 0] + _EVEN_SHARE / game.n_states
            shares /= np.bincount(self._regions, shares)[self._regions] * (1 - game.discount)
            gains = (matrix @ advantages.ravel()).reshape(-1, game.n_states) * shares
            utilities.append(np.transpose([np.bincount(self._regions, row) for row in gains]))
        return mean_field, np.concatenate(utilities, axis=None)

    def begin_solve(self, weights: Floats) -> None:
        """Weigh each region by its players, which brings the Jacobian nearer to symmetry."""
        mean_field = self.payoffs(weights)[0]  # which is the solver's first query
        shares = (1 - _LEAST_MASS) * mean_field.states[:, 0] + _LEAST_MASS / self.game.n_states
        masses = np.concatenate([np.bincount(self._regions, row) for row in shares], dtype=float)
        self.simplices = Simplices(self.simplices.sizes, masses)
