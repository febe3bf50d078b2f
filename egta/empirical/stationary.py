"""The empirical game of a stationary game, in agent form.

Without a start there is no moment to draw a strategy for good. So a mixture is a behaviour
strategy: at every step, a player draws a strategy by the weights of the region that they are in.
A strategy's utility is what one step by it gains over the mixture, by the mixture's own Q-values.
By the one-shot deviation principle, a policy is optimal if no such step gains anything.
"""

import copy
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from egta.empirical.base import Mask
from egta.empirical.regions import state_regions
from egta.empirical.simplices import Simplices
from egta.empirical.strategy import Table, expand
from egta.empirical.tabular import TabularEmpiricalGame
from mfg_envs import MeanField
from mfg_envs.inputs.checks import Floats, Ints
from mfg_envs.tabular.forward import induce
from mfg_envs.tabular.frozen import freeze
from mfg_envs.tabular.rules import CheckedGame
from oracles.exact import action_values

# This share of a region's weight goes evenly to its states, so that empty ones are solved too.
_EVEN_SHARE = 1e-9
_LEAST_MASS = 0.01  # the same, for the regions' own masses
# A solver keeps every weight above zero. Such traces of actions would make every chain dense.
_NEGLIGIBLE = 1e-13


class _Columns:
    """One population's strategies that have a weight of their own. The first is the pool.

    Weights are (R, C): a mixture of the C columns for each of the R regions.
    """

    def __init__(self, regions: Ints) -> None:
        self._regions = regions
        self.masses = np.bincount(regions) / len(regions)
        self.policies: list[Any] = []  # sparse (X, X * A), with each state's actions in its own row
        self.members: list[int] = []  # each column's index among all strategies
        self._pool = np.ones((len(self.masses), 1))  # (R, strategies): what the pool is made of

    def add(self, policy: Floats, member: int) -> None:
        """Give a `policy` (X, A) a column."""
        places = np.flatnonzero(policy >= _NEGLIGIBLE)
        rows = np.searchsorted(places, np.arange(len(policy) + 1) * policy.shape[1])
        self.policies.append(
            sparse.csr_array((policy.ravel()[places], places, rows), (len(policy), policy.size))
        )
        self.members.append(member)

    def shares(self, weights: Floats, n_strategies: int) -> Floats:
        """Each strategy's weight, averaged over the states."""
        shares = np.zeros(n_strategies)
        shares[: self._pool.shape[1]] = (self.masses * weights[:, 0]) @ self._pool
        shares[self.members[1:]] = self.masses @ weights[:, 1:]
        return shares

    def keep(self, columns: Ints) -> None:
        self.policies = [self.policies[c] for c in columns]
        self.members = [self.members[c] for c in columns]

    def pool(self, weights: Floats, old: int, most: int) -> tuple[Floats, Mask]:
        """Merge the lightest of the first `old` columns into the pool, until `most` are left."""
        leaving = 1 + np.argsort(weights[:, 1:old].max(axis=0), kind="stable")[: max(old - most, 0)]
        kept = np.setdiff1d(np.arange(len(self.members)), leaving)
        if len(leaving):
            merged = [0, *leaving]
            weights = weights.copy()
            parts = weights[:, merged] + 1e-300
            parts /= parts.sum(axis=1, keepdims=True)
            weights[:, 0] = weights[:, merged].sum(axis=1)
            scaled = (sparse.diags_array(part[self._regions]) for part in parts.T)
            self.policies[0] = sum(
                own @ self.policies[c] for own, c in zip(scaled, merged, strict=True)
            )
            added = max(self.members) + 1 - self._pool.shape[1]
            self._pool = np.pad(self._pool * parts[:, :1], ((0, 0), (0, max(added, 0))))
            self._pool[:, [self.members[c] for c in leaving]] = parts[:, 1:]
            self.keep(kept)
        return weights[:, kept], kept < old


class StationaryEmpiricalGame(TabularEmpiricalGame):
    """A query finds the mixture's invariant distribution, and evaluates the mixture against it."""

    answers_all_at_once = True

    def __init__(
        self, rules: CheckedGame, regions: int = 1, max_columns: int | None = None
    ) -> None:
        super().__init__(rules)
        self.max_columns = max_columns
        self._regions = state_regions(rules, regions)
        self._columns = [_Columns(self._regions) for _ in self.strategies]

    def add(self, population: int, strategy: Table) -> bool:
        columns = self._columns[population]
        own = self.strategies[population]
        is_pooled = len(columns.members) < len(own)  # then the first column is no strategy
        if any(np.array_equal(strategy, own[k]) for k in columns.members[is_pooled:]):
            return False
        columns.add(expand(strategy, self.rules.n_actions)[0], len(own))
        self._append(population, strategy)
        return True

    def _changed(self) -> None:
        sizes = [len(own.members) for own in self._columns for _ in own.masses]
        self.simplices = Simplices(sizes, np.concatenate([own.masses for own in self._columns]))
        vars(self).pop("_matrices", None)
        self._last = None

    @cached_property
    def _matrices(self) -> list[Any]:
        """Each population's columns, stacked: (C * X, X * A)."""
        return [sparse.vstack(own.policies, format="csr") for own in self._columns]

    def _tables(self, flat: np.ndarray) -> list[np.ndarray]:
        """Each population's part of a flat vector, as (R, C)."""
        ends = np.cumsum([len(own.masses) * len(own.members) for own in self._columns])
        return [
            part.reshape(len(self._columns[0].masses), -1) for part in np.split(flat, ends[:-1])
        ]

    def _policy(self, weights: Floats) -> Floats:
        """The behaviour strategy of a mixture, (N, 1, X, A)."""
        pairs = zip(self._tables(weights), self._matrices, strict=True)
        rows = [table[self._regions].T.ravel() @ matrix for table, matrix in pairs]
        policy = np.reshape(rows, self.rules.policy_shape)
        policy[policy < _NEGLIGIBLE] = 0
        return policy / policy.sum(axis=-1, keepdims=True)

    def _payoffs(self, weights: Floats) -> tuple[MeanField, Floats]:
        rules = self.rules
        policy = self._policy(weights)
        mean_field = induce(rules, policy)
        frozen = freeze(rules, mean_field)
        utilities = []
        for i, matrix in enumerate(self._matrices):
            q = action_values(frozen, i, policy[i])[0]
            advantages = q - np.einsum("xa,xa->x", policy[i, 0], q)[:, None]
            shares = mean_field.states[i, 0] + _EVEN_SHARE / rules.n_states
            shares /= np.bincount(self._regions, shares)[self._regions] * (1 - rules.discount)
            gains = (matrix @ advantages.ravel()).reshape(-1, rules.n_states) * shares
            utilities.append(np.transpose([np.bincount(self._regions, own) for own in gains]))
        return mean_field, np.concatenate(utilities, axis=None)

    def _values(self, weights: Floats, utilities: Floats) -> None:
        """Utilities are advantages, which say nothing of what a population earns."""

    def _count(self, asked: int) -> None:
        self.counts.queries += sum(len(own.members) for own in self._columns)

    def shares(self, weights: Floats) -> list[Floats]:
        parts = zip(self._columns, self._tables(weights), self.strategies, strict=True)
        return [columns.shares(table, len(own)) for columns, table, own in parts]

    def weights_of(self, shares: list[Floats]) -> Floats:
        return super().weights_of([np.tile(own, len(self._columns[0].masses)) for own in shares])

    def begin_solve(self, weights: Floats) -> None:
        """Weigh each region by its players, which brings the Jacobian nearer to symmetry."""
        mean_field = self.payoffs(weights)[0]  # which is the solver's first query
        shares = (1 - _LEAST_MASS) * mean_field.states[:, 0] + _LEAST_MASS / self.rules.n_states
        masses: Any = np.concatenate([np.bincount(self._regions, own) for own in shares])
        self.simplices = Simplices(self.simplices.sizes, masses)

    def pool(self, weights: Floats, old: Mask) -> tuple[Floats, Mask]:
        most = self.max_columns
        if not most or old.all():
            return weights, old
        parts = zip(self._columns, self._tables(weights), self._tables(old), strict=True)
        pooled = [own.pool(table, is_old[0].sum(), most) for own, table, is_old in parts]
        self._changed()
        masks = [np.tile(is_old, len(table)) for table, is_old in pooled]
        return np.concatenate([table.ravel() for table, _ in pooled]), np.concatenate(masks)

    def _keep_only(self, kept: list[np.ndarray]) -> None:
        self._columns = list(map(copy.copy, self._columns))
        for own, columns in zip(self._columns, kept, strict=True):
            own.keep(columns)
