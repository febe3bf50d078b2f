"""Replicator dynamics with implicit steps on a model that is learned from the queries so far.

A few directions of the weights move utilities far more than the rest, and they force an explicit
step to be short. The model learns those directions from how utilities changed between queries. A
step is then taken against the utilities that the model predicts at its end, so it can be long.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from egta.empirical.simplices import Simplices
from egta.solvers.replicator import FEW_STEPS, FIRST_GAIN, LEAST_WEIGHT, BestSoFar, nearer_start
from mfg_envs.inputs.checks import Floats

_RECENT_POINTS = 12
_RIDGE = 1e-3
_MOST_GROWTH, _MOST_SHRINKAGE = 3, 10  # of dt, from one step to the next
_MOST_GAIN = 3.0  # in the best strategy's log weight, were the model to predict no change
_TURNING = 0.5
_STUCK = 0.1  # of the first regret
_MODEL_STEPS, _SHORTEST = 6, 1e-3


class SecantModel:
    """u(w) = u(w0) - G G' (mass * (w - w0)), with w0 the last point queried. G is (K, few).

    This is Nystrom's approximation to the Jacobian's symmetric part. It leaves out directions in
    which utilities rise with their own weight, and its ridge grows with the part that circles.
    """

    def __init__(
        self, simplices: Simplices, weights: list[Floats], utilities: list[Floats]
    ) -> None:
        self._simplices, self._mass = simplices, simplices.masses[simplices.population]
        self._weights = weights[-1]
        self._excess = simplices.excess(weights[-1], utilities[-1])
        self._unit = float(np.abs(self._excess).max()) or 1.0  # keeps the products in range
        self._factor = np.zeros((simplices.size, 0))
        if len(weights) > 1:
            moves = np.diff(weights[-_RECENT_POINTS:], axis=0) * self._mass
            answers = self._centred(self._weights, np.diff(utilities[-_RECENT_POINTS:], axis=0).T)
            answers /= -self._unit
            overlaps = moves @ answers
            lengths = np.sqrt(np.abs(overlaps.diagonal())) + 1e-12
            overlaps /= lengths * lengths[:, None]
            stiffness, directions = np.linalg.eigh((overlaps + overlaps.T) / 2)
            ridge, kept = max(np.abs(overlaps - overlaps.T).max() / 2, _RIDGE), stiffness > 0
            self._factor = (answers / lengths) @ (
                directions[:, kept] / np.sqrt(stiffness[kept] + ridge)
            )

    def _centred(self, weights: Floats, columns: Floats) -> Floats:
        return (
            columns - self._simplices.sums(columns * weights[:, None])[self._simplices.population]
        )

    def change(self, weights: Floats) -> Floats:
        """The predicted change of utilities, up to a constant on each simplex."""
        return -self._unit * (
            self._factor @ ((self._mass * (weights - self._weights)) @ self._factor)
        )

    def step(self, dt: float) -> tuple[Floats, int]:
        """w = w0 * exp(dt * u(w)), renormalised; and how many steps on the model found it.

        With y = G' (mass * (w - w0)), this is the minimum of a convex function of y.
        """
        simplices, factor, dt = self._simplices, self._factor, dt * self._unit
        excess, pull = self._excess / self._unit, (self._mass * self._weights) @ factor

        def at(y: Floats) -> tuple[Floats, float]:
            gains = dt * (excess - factor @ y)
            top = simplices.maxima(gains)
            grown = self._weights * np.exp(gains - top[simplices.population])
            totals = simplices.sums(grown)
            height = simplices.masses @ (np.log(totals) + top) / dt + y @ (pull + y / 2)
            return grown / totals[simplices.population], float(height)

        y, taken = np.zeros(factor.shape[1]), 0
        weights, height = at(y)
        while y.size and taken < _MODEL_STEPS:
            shares, centred = self._mass * weights, self._centred(weights, factor)
            slope = y + pull - shares @ factor
            move = np.linalg.solve(np.eye(y.size) + dt * (centred.T * shares) @ centred, slope)
            length = 1.0
            while (trial := at(y - length * move))[1] > height and length > _SHORTEST:
                length /= 2
            y, (weights, height), taken = y - length * move, trial, taken + 1
            if move @ slope <= 1e-4 * (y @ y):
                break
        return simplices.normalise(np.maximum(weights, LEAST_WEIGHT)), taken


@dataclass(frozen=True)
class Outcome:
    """The end of a solve.

    Attributes:
        figures: for the history.
        is_repelled: whether regret stayed high, and two queries show the game is not monotone.
        circles: whether regret stayed high, and utilities turn aside more than they push back.
    """

    weights: Floats
    figures: dict[str, float | None]
    is_repelled: bool = False
    circles: bool = False


def diagnose(mass: Floats, points: list[Floats], answers: list[Floats]) -> tuple[bool, bool]:
    """Whether utilities ever moved with the weights; and whether more aside than against them."""
    moves, changes = (np.array(rows[-_RECENT_POINTS:]) - rows[-1] for rows in (points, answers))
    products = (moves * mass) @ changes.T
    along = products.diagonal() + products.diagonal()[:, None] - products - products.T
    rounding = 1e-4 * np.abs(products).max() + 1e-12 * np.abs(answers[-1]).max()
    turning, pushing = (np.abs(products + sign * products.T).max() for sign in (-1, 1))
    return bool(along.max() > rounding), bool(turning > _TURNING * pushing + rounding)


def run_secant(
    simplices: Simplices,
    query: Callable[[Floats], Floats],
    start: Floats,
    steps: int,
    step_size: float | None,
    threshold: float,
    previous: Floats | None = None,
) -> Outcome:
    """Up to `steps` queries, or until regret is `threshold` times the first's.

    If the `previous` solution is far better than the warm `start`, the start moves toward it.
    """
    best, mass = BestSoFar(simplices, start), simplices.masses[simplices.population]
    points: list[Floats] = []
    answers: list[Floats] = []
    errors, weights, model, dt, model_steps, first = [], start, None, 0.0, 0, 0.0

    def spread(vector: Floats) -> float:
        centred = simplices.excess(weights, vector)
        unit = float(np.abs(centred).max()) or 1.0
        return unit * float(np.sqrt((mass * weights) @ (centred / unit) ** 2))

    before = np.inf
    if previous is not None and steps > FEW_STEPS:
        points, answers = [previous], [query(previous)]
        before = best.see(previous, answers[0])
    for _ in range(steps - len(points)):
        utilities = query(weights)
        regret, top = (
            best.see(weights, utilities),
            float(simplices.excess(weights, utilities).max()),
        )
        nearer, previous = nearer_start(simplices, previous, before, start, regret), None
        if nearer is not None:
            points.append(weights)
            answers.append(utilities)
            weights = nearer
            continue
        if model is None:
            first, dt = regret, FIRST_GAIN / max(top, 1e-300)
        else:  # the model's error is what the step still takes explicitly, so it sets dt
            moved = utilities - answers[-1]
            errors.append((spread(moved - model.change(weights)), spread(moved)))
            stable = spread(np.log(weights / points[-1])) / max(errors[-1][0], 1e-300)
            dt = min(max(stable, dt / _MOST_SHRINKAGE), dt * _MOST_GROWTH)
        if regret < threshold * first or top <= 1e-14 * np.abs(utilities).max():
            weights = best.weights
            break
        points.append(weights)
        answers.append(utilities)
        model, dt = SecantModel(simplices, points, answers), min(dt, _MOST_GAIN / top)
        weights, taken = model.step(step_size or dt)
        model_steps += taken
    else:  # the last step has not been checked, so it is taken only if the one before was the best
        weights = weights if regret <= best.regret else best.weights
    error, baseline = np.mean(errors[1:], axis=0).tolist() if errors[1:] else (None, None)
    figures = {
        "surrogate_error": error,
        "surrogate_baseline_error": baseline,
        "surrogate_steps": model_steps,
    }
    is_stuck = len(points) == steps > 1 and best.regret > _STUCK * first
    return Outcome(weights, figures, *(diagnose(mass, points, answers) if is_stuck else ()))
