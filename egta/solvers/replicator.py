"""The replicator step that all RD solvers share."""

import numpy as np

from egta.empirical.simplices import Simplices
from mfg_envs.inputs.checks import Floats

# No weight falls so far that it cannot come back.
LEAST_WEIGHT = 1e-16
# In the first step the best strategy's log weight gains this much on the average, and in no
# step more than twice that.
FIRST_GAIN = 0.5
_NEAR = 8  # times the last solution's regret, which a warm start may have
FEW_STEPS = 4  # too few to spend one on the last solution's regret
_MOST_GROWTH = 2.0  # of dt, from one step to the next


class Replicator:
    """sigma_k <- sigma_k * exp(dt * (u_k - F)), renormalised.

    To first order this is the paper's Euler step, but it cannot leave the simplex. With no
    `step_size`, dt is the ratio of the last change in log weights to the change in utilities
    that it caused, so no reward scale needs tuning.
    """

    def __init__(self, simplices: Simplices, weights: Floats, step_size: float | None) -> None:
        self.weights = weights
        self._start: Floats | None = weights
        self._simplices, self._step_size = simplices, step_size
        self._last: tuple[float, Floats, Floats] | None = None  # dt, weights, excess

    def step(self, utilities: Floats) -> None:
        """Move `weights`, given the utilities at them."""
        simplices = self._simplices
        weights, excess = self.weights, simplices.excess(self.weights, utilities)
        with np.errstate(over="ignore"):
            dt = self._step_size or self._adapted_step(excess)
            if self._last and self._last[1] is self._start and dt < self._last[0] / 4:
                _, weights, excess = self._last  # the first step, a guess, overshot: retake it
                self._start = None
            growth = np.exp(dt * (excess - simplices.maxima(excess)[simplices.population]))
        self._last = (dt, weights, excess) if dt else None
        weights = simplices.normalise(weights * growth)
        self.weights = simplices.normalise(np.maximum(weights, LEAST_WEIGHT))

    def _adapted_step(self, excess: Floats) -> float:
        top = float(excess.max())
        if top <= 1e-300:
            return 0.0
        if self._last is None:
            return FIRST_GAIN / top
        last_dt, _, last = self._last
        unit = max(top, float(np.abs(last).max()))  # keeps the squares in range
        move, response = (
            self._simplices.excess(self.weights, v / unit) for v in (last, excess - last)
        )
        moved, answer = (float(np.sqrt(self.weights @ v**2)) for v in (move, response))
        if moved * answer > 0:
            # Where utilities turn aside instead of pushing back, RD circles: a long step would
            # spiral outward.
            opposition = -float(self.weights @ (move * response)) / (moved * answer)
            moved *= min(max(1.5 * opposition, 0.1), 1)
        growth = _MOST_GROWTH if answer * _MOST_GROWTH <= moved else max(moved / answer, 1e-9)
        return min(last_dt * growth, 2 * FIRST_GAIN / top)


class BestSoFar:
    """The simulated mixture of least regret. In a cyclic game, the last can be much worse."""

    def __init__(self, simplices: Simplices, weights: Floats) -> None:
        self.weights, self.regret = weights, np.inf
        self._simplices = simplices

    def see(self, weights: Floats, utilities: Floats) -> float:
        """Take note of a mixture, and return its regret."""
        regret = self._simplices.regret(weights, utilities)
        if regret <= self.regret:
            self.weights, self.regret = weights, regret
        return regret


def nearer_start(
    simplices: Simplices, previous: Floats | None, before: float, start: Floats, regret: float
) -> Floats | None:
    """A start between the two, if the `previous` solution's regret, `before`, is far the lower.

    Otherwise the weight that a warm start spreads about would set a floor to regret.
    """
    if previous is None or not regret > _NEAR * before > 0:
        return None
    weights = previous + _NEAR * before / regret / 2 * (start - previous)
    return simplices.normalise(np.maximum(weights, LEAST_WEIGHT))
