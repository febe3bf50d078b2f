"""Replicator dynamics with implicit (proximal) steps on a secant model of the utilities.

The dynamics are stiff: a few directions of the weights move utilities far more than the rest, and
they force an explicit step to be short. The model learns those directions from recent queries. A
step is then taken against the utilities that the model predicts at its end, so it can be long.
"""

import numpy as np

from egta.empirical.base import Simplices
from egta.solvers.base import Figures, Point
from egta.solvers.replicator import FIRST_GAIN, MIN_WEIGHT, Query, Replicator
from mfg_envs.validation import Floats

_MIN_RIDGE = 1e-3
_MAX_NEWTON_STEPS = 6
_STEP_LENGTHS = [0.5**n for n in range(11)]


class SecantReplicator(Replicator):
    """Refits the model before each step, and sets dt from the error of its last prediction."""

    _model: "SecantModel | None" = None

    def step(self, point: Point) -> Floats:
        """A proximal step on the model. Its gain, dt times the largest advantage, is at most 3."""
        max_advantage = float(point.advantages.max())
        self._dt = min(self._dt or FIRST_GAIN / max(max_advantage, 1e-300), 3 / max_advantage)
        self._model = SecantModel(self._simplices, list(self.points))
        weights, newton_steps = self._model.proximal_step(self._step_size or self._dt)
        self._model_steps += newton_steps
        return weights

    def _simulate(self, query: Query, weights: Floats) -> Point:
        """Also check the model's prediction, and adapt dt by a factor between 1/10 and 3.

        A step is explicit in whatever the model misses. So dt is the Barzilai-Borwein ratio with
        the model's error in place of the change in utilities.
        """
        point = super()._simulate(query, weights)
        if self._model is not None:
            change = point.utilities - self.points[-2].utilities
            error = self._standard_deviation(weights, change - self._model.predict_change(weights))
            self._model_errors.append([error, self._standard_deviation(weights, change)])
            move = self._standard_deviation(weights, np.log(weights / self.points[-2].weights))
            self._dt = min(max(move / max(error, 1e-300), self._dt / 10), self._dt * 3)
        return point

    def _has_converged(self, point: Point, target_regret: float) -> bool:
        is_only_rounding = point.advantages.max() <= 1e-14 * np.abs(point.utilities).max()
        return point.regret < target_regret or is_only_rounding

    def finish(self) -> Figures:
        del self._model_errors[:1]  # the first model had hardly any data
        return super().finish()


class SecantModel:
    """A Nystrom approximation to the symmetric part of the Jacobian, from secant pairs.

    A secant pair is a move between two successive `points`, and the change in utilities it caused.
    The model is u(w) = u(w0) - G G' (mass * (w - w0)), where w0 is the last point and the factor
    G is (K, rank). It leaves out the directions in which utilities rise with their own weight,
    and its ridge grows with the Jacobian's antisymmetric part.
    """

    def __init__(self, simplices: Simplices, points: list[Point]) -> None:
        self._simplices = simplices
        self._mass = simplices.masses[simplices.simplex_of]
        self._anchor = points[-1]
        # Utilities are held in units of this scale, so that their products cannot overflow.
        self._scale = float(np.abs(self._anchor.advantages).max()) or 1.0
        moves = np.diff([point.weights for point in points], axis=0) * self._mass
        changes = np.diff([point.utilities for point in points], axis=0).T
        decreases = simplices.excess(self._anchor.weights[:, None], changes) / -self._scale
        curvature = moves @ decreases
        norms = np.sqrt(np.abs(curvature.diagonal())) + 1e-12
        curvature /= norms * norms[:, None]
        eigenvalues, eigenvectors = np.linalg.eigh((curvature + curvature.T) / 2)
        ridge = np.abs((curvature - curvature.T) / 2).max(initial=_MIN_RIDGE)
        kept = eigenvalues > 0
        inverse_root = eigenvectors[:, kept] / np.sqrt(eigenvalues[kept] + ridge)
        self._factor = (decreases / norms) @ inverse_root

    def predict_change(self, weights: Floats) -> Floats:
        """u(w) - u(w0), up to a constant on each simplex."""
        coordinates = (self._mass * (weights - self._anchor.weights)) @ self._factor
        return -self._scale * (self._factor @ coordinates)

    def proximal_step(self, dt: float) -> tuple[Floats, int]:
        """The implicit step w = w0 * exp(dt * u(w)), renormalised, and the Newton steps it took.

        This is a proximal step with the Kullback-Leibler divergence. Its dual problem is to
        minimise a convex function of y = G' (mass * (w - w0)), which has only `rank` entries.
        Newton's method with a backtracking line search does that.
        """
        simplices = self._simplices
        dt *= self._scale
        advantages = self._anchor.advantages / self._scale
        offset = (self._mass * self._anchor.weights) @ self._factor

        def dual(y: Floats) -> tuple[Floats, float]:
            """The weights that `y` implies, and the dual objective."""
            gains = dt * (advantages - self._factor @ y)
            largest = simplices.maxima(gains)
            grown = self._anchor.weights * np.exp(gains - largest[simplices.simplex_of])
            totals = simplices.sums(grown)
            objective = simplices.masses @ (np.log(totals) + largest) / dt + y @ (offset + y / 2)
            return grown / totals[simplices.simplex_of], float(objective)

        y = np.zeros_like(offset)
        weights, objective = dual(y)
        newton_steps = 0
        while y.size and newton_steps < _MAX_NEWTON_STEPS:
            shares = self._mass * weights
            centred = simplices.excess(weights[:, None], self._factor)
            gradient = y + offset - shares @ self._factor
            hessian = np.eye(y.size) + dt * (centred.T * shares) @ centred
            direction = np.linalg.solve(hessian, gradient)
            last_objective = objective
            for length in _STEP_LENGTHS:
                weights, objective = dual(y - length * direction)
                if objective <= last_objective:
                    break
            y = y - length * direction
            newton_steps += 1
            if direction @ gradient <= 1e-4 * (y @ y):
                break
        return simplices.normalise(np.maximum(weights, MIN_WEIGHT)), newton_steps
