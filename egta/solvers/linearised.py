"""The equilibrium of an empirical game whose utilities are linear in the weights."""

import numpy as np
from scipy.linalg import lapack

from egta.empirical.base import Mask
from egta.empirical.simplices import Simplices
from egta.solvers.lemke import lemke
from mfg_envs.inputs.checks import Floats

# Strategies may be linearly dependent, so the diagonal is always strengthened by this share.
_RIDGE = 1e-9
_BLOCK_TRIES = 3


class LinearisedGame:
    """u(x) = u + J (x - w), solved for any u and w by block principal pivoting.

    The method guesses which strategies are played, solves the linear equations that make their
    utilities equal, and swaps those that get a negative weight or would beat the rest.
    """

    def __init__(self, simplices: Simplices, jacobian: Floats) -> None:
        size, populations = simplices.size, len(simplices.sizes)
        self._size = size
        self._scale = max(float(np.median(np.abs(jacobian.diagonal()))), 1e-12)
        self._system = np.zeros((size + populations, size + populations))
        self._system[:size, :size] = jacobian / -self._scale
        every = np.arange(size)
        self._system[every, every] += _RIDGE * (1 + np.abs(self._system[every, every]))
        self._system[every, size + simplices.population] = 1
        self._system[size + simplices.population, every] = 1
        self._played: Mask = np.ones(len(self._system), dtype=bool)  # then the N common values
        self._factors: tuple[bytes, Floats, np.ndarray] | None = None

    def equilibrium(self, weights: Floats, excess: Floats) -> Floats | None:
        """The weights x, or None if rounding defeats both methods."""
        found = self._pivot_in_blocks(weights, excess)
        return self._pivot_completely(weights, excess) if found is None else found

    def _pivot_completely(self, weights: Floats, excess: Floats) -> Floats | None:
        """Slower, but it needs no monotonicity: any game with positive costs suits Lemke."""
        size, costs = self._size, self._system[: self._size, : self._size]
        membership = self._system[size:, :size]
        # On the simplices, constants may be moved into the matrix, or added to it.
        constants = -excess / self._scale - costs @ weights
        costs = costs + constants[:, None] / len(membership)
        matrix = self._system.copy()
        matrix[:size, :size], matrix[:size, size:] = costs - costs.min() + 1, -membership.T
        found = lemke(matrix, np.concatenate([np.zeros(size), -np.ones(len(membership))]))
        if found is None or not np.allclose(membership @ found[:size], 1):
            return None
        self._played[:size] = found[:size] > 0
        return found[:size]

    def _pivot_in_blocks(self, weights: Floats, excess: Floats) -> Floats | None:
        size, played = self._size, self._played
        # The unknown is the step x - w, so that rounding shrinks with the step.
        wanted = np.zeros(len(played))
        wanted[:size] = excess / self._scale
        fewest, tries = size + 1, _BLOCK_TRIES
        for _ in range(20 + 3 * size):
            step = np.zeros(len(played))
            step[:size] = np.where(played[:size], 0, -weights)
            step[played] = self._solve((wanted - self._system @ step)[played])
            if not np.isfinite(step).all():
                return None
            x, advantage = weights + step[:size], (wanted - self._system @ step)[:size]
            wrong = np.flatnonzero(np.where(played[:size], x < -1e-15, advantage > 1e-15))
            if not wrong.size:
                return np.maximum(x, 0)
            if wrong.size < fewest:
                fewest, tries = wrong.size, _BLOCK_TRIES
            elif (tries := tries - 1) < 0:
                wrong = wrong[-1:]  # Murty's rule, which cannot cycle in a monotone game
            played[wrong] ^= True
        return None

    def _solve(self, right: Floats) -> Floats:
        key = self._played.tobytes()
        if self._factors is None or self._factors[0] != key:
            lu, pivots, _ = lapack.dgetrf(
                self._system[self._played][:, self._played], overwrite_a=1
            )
            self._factors = key, lu, pivots
        solution: Floats = lapack.dgetrs(*self._factors[1:], right)[0]
        return solution
