"""The equilibrium of an empirical game whose utilities are linear in the weights."""

import numpy as np
from scipy.linalg import lapack

from egta.empirical.simplices import Simplices
from egta.solvers.lemke import lemke
from mfg_envs.inputs.checks import Floats

# Strategies may be linearly dependent, so the diagonal is always increased by this share.
_RIDGE = 1e-9
# After this many block pivots without progress, strategies are exchanged one at a time.
_PATIENCE = 3
_MAX_PIVOTS = 40  # after which Lemke's algorithm is quicker


class LinearisedGame:
    """u(x) = u + J (x - w). Its equilibrium is a linear complementarity problem.

    The Jacobian J is fixed, and u and w may differ between calls. Each call starts from the last
    one's support, and reuses its LU factors until the support changes.
    """

    def __init__(self, simplices: Simplices, jacobian: Floats) -> None:
        self._scale = max(float(np.median(np.abs(jacobian.diagonal()))), 1e-12)
        self._membership = np.eye(len(simplices.sizes))[simplices.population]  # (K, simplices)
        self._costs = np.divide(jacobian, -self._scale, order="C")
        self._costs += np.diag(_RIDGE * (1 + np.abs(self._costs.diagonal())))
        # The KKT matrix's unknowns are the weights, and then each simplex's equilibrium value.
        self._kkt = self._bordered(self._costs, self._membership)
        self._basic = np.ones(len(self._kkt), dtype=bool)  # the support, and then all the values
        self._factorised_for = b""

    def _bordered(self, costs: Floats, columns: Floats) -> Floats:
        """`costs`, with `columns` beside it, and below it a row that sums each simplex."""
        return np.block([[costs, columns], [self._membership.T, np.zeros((columns.shape[1],) * 2)]])

    def equilibrium(self, weights: Floats, advantages: Floats) -> Floats | None:
        """The equilibrium x, or None if rounding defeats both methods."""
        found = self._solve_by_block_pivoting(weights, advantages)
        return self._solve_by_lemke(weights, advantages) if found is None else found

    def _solve_by_block_pivoting(self, weights: Floats, advantages: Floats) -> Floats | None:
        """Block principal pivoting (Judice and Pires, 1994).

        It guesses the support, and solves the linear equations that make its utilities equal. Then
        it exchanges all strategies that get a negative weight or would beat the support.
        """
        size = len(weights)
        # The unknown is the step x - w, so that rounding errors shrink with the step.
        right_side = np.append(advantages / self._scale, np.zeros(len(self._basic) - size))
        fewest_infeasible = size + 1
        patience = _PATIENCE
        for _ in range(_MAX_PIVOTS):
            step = np.zeros(len(self._basic))
            step[:size] = np.where(self._basic[:size], 0, -weights)
            step[self._basic] = self._solve_for_basic((right_side - self._kkt @ step)[self._basic])
            if not np.isfinite(step).all():
                return None
            x = weights + step[:size]
            gains = (right_side - self._kkt @ step)[:size]
            infeasible = np.flatnonzero(np.where(self._basic[:size], x < -1e-15, gains > 1e-15))
            if not infeasible.size:
                return np.maximum(x, 0)
            patience = _PATIENCE if infeasible.size < fewest_infeasible else patience - 1
            fewest_infeasible = min(fewest_infeasible, infeasible.size)
            if patience < 0:
                infeasible = infeasible[-1:]  # Murty's rule, which cannot cycle in a monotone game
            self._basic[infeasible] ^= True
        return None

    def _solve_for_basic(self, right_side: Floats) -> Floats:
        if self._factorised_for != self._basic.tobytes():
            matrix = self._kkt[self._basic][:, self._basic]
            self._lu, self._pivots, _ = lapack.dgetrf(matrix, overwrite_a=1)
            self._factorised_for = self._basic.tobytes()
        return lapack.dgetrs(self._lu, self._pivots, right_side)[0]

    def _solve_by_lemke(self, weights: Floats, advantages: Floats) -> Floats | None:
        """Lemke's algorithm is slower, but it needs only positive costs, not monotonicity."""
        size, n_simplices = self._membership.shape
        # Weights sum to one on each simplex, so constants may be moved into the matrix, or added.
        constants = -advantages / self._scale - self._costs @ weights
        costs = self._costs + constants[:, None] / n_simplices
        matrix = self._bordered(costs - costs.min() + 1, -self._membership)
        found = lemke(matrix, np.append(np.zeros(size), -np.ones(n_simplices)))
        if found is None or not np.allclose(found[:size] @ self._membership, 1):
            return None
        self._basic[:size] = found[:size] > 0
        return found[:size]
