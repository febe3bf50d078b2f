"""Policy improvement at one time step, from one-step lookahead in the simulator.

Every action is tried on the same random numbers, so that differences between Q-values have little
noise. What is left of it averages out in the regression over states.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from mfg_envs.particles.checked import CheckedParticleGame
from mfg_envs.particles.radial import RadialFunction
from mfg_envs.validation import Floats
from oracles.planner.regression import Basis, Regression

QFunction = Callable[[np.ndarray], Floats]  # from an action for each of the basis's states, to (n,)

# Continuous actions. Lengths are shares of the action's range.
_GLOBAL_TRIES = 12
_LOCAL_SCALES = (0.15, 0.1, 0.06, 0.03)
_WIDE_PROBE = 0.04  # the step of finite differences in a global search
_NARROW_PROBE = 0.01
_SOFT_RADIUS = 0.2
# Shares of a Newton step.
_STEP_LENGTHS = (1.0, 0.4, 0.0)
_SOFT_LENGTHS = (0.04, 0.15, 0.5)
# Discrete actions.
_SOFT_STEP_SIZES = (1.0, 4.0, 16.0)  # for advantages of standard deviation 1 under the policy
_LEAST_PROBABILITY = 1e-3


class Improver(ABC):
    """What the planner does with one kind of action.

    Attributes:
        output, imitation_output, soft_output: those of a `RadialPolicy` whose functions come from
            `improve`, `imitate` and `soften`.
        has_trust_region: whether a local step keeps each action near the one that it improves.
        is_hidden: whether the basis shows less than the state, on which Q-values depend.
    """

    output: str
    imitation_output: str
    soft_output: str
    has_trust_region: bool
    is_hidden = False

    def __init__(self, game: CheckedParticleGame, rng: np.random.Generator) -> None:
        self._game = game
        self._rng = rng

    def _as_known(self, basis: Basis, q: QFunction, actions: np.ndarray) -> tuple[QFunction, int]:
        """The Q-values by which a player may choose, and how many different candidates they take.

        A hidden state is averaged out by regression, for which all must try the same candidate.
        """
        if not self.is_hidden:
            return q, len(actions)
        fit = basis.regression()
        usual = q(actions)
        return lambda tried: fit((q(tried) - usual)[:, None])(basis.states)[:, 0], 1

    @abstractmethod
    def random(self, count: int) -> np.ndarray:
        """Actions from all over the space."""

    @abstractmethod
    def perturbed(self, actions: np.ndarray, sizes: Floats) -> np.ndarray:
        """`actions` with exploration noise. Each player's size of it is between 0 and 1."""

    @abstractmethod
    def imitate(self, basis: Basis, actions: np.ndarray) -> RadialFunction:
        """Behaviour cloning: a soft function that acts as `actions` do on average."""

    @abstractmethod
    def improve(
        self, basis: Basis, q: QFunction, actions: np.ndarray, is_global: bool, radius: float
    ) -> RadialFunction:
        """A greedy function for `q`. A search that is not global stays near `actions`.

        `radius` is the trust radius of a continuous step, as a share of the action's range.
        """

    @abstractmethod
    def soften(self, basis: Basis, q: QFunction, current: RadialFunction) -> list[RadialFunction]:
        """Soft functions, each a short step of policy improvement from the `current` one."""


class DiscreteImprover(Improver):
    """Every choice is tried, and its advantage is fitted.

    If an action has several parts, each is varied in turn while the others keep their choices.
    """

    output = "argmax"
    imitation_output = "probabilities"
    soft_output = "softmax"
    has_trust_region = False

    def random(self, count: int) -> np.ndarray:
        return self._game.uniform_actions(count, self._rng)

    def perturbed(self, actions: np.ndarray, sizes: Floats) -> np.ndarray:
        explores = self._rng.random(actions.T.shape) < 0.1 + sizes
        return np.where(explores.T, self.random(len(actions)), actions)

    def imitate(self, basis: Basis, actions: np.ndarray) -> RadialFunction:
        return basis.regression()(self._game.indicators(actions))

    def _advantages(self, q: QFunction, actions: np.ndarray, ascends: bool = False) -> Floats:
        """(n, outputs). If it `ascends`, each part keeps its best choice: coordinate ascent."""
        actions = actions.reshape(len(actions), -1).copy()
        advantages = []
        for part, count in enumerate(self._game.choices):
            varied = np.arange(actions.shape[1]) == part
            values = np.column_stack([q(np.where(varied, a, actions)) for a in range(count)])
            advantages.append(values - values.mean(axis=1, keepdims=True))
            if ascends:
                actions[:, part] = values.argmax(axis=1)
        return np.hstack(advantages)

    def improve(
        self, basis: Basis, q: QFunction, actions: np.ndarray, is_global: bool, radius: float
    ) -> RadialFunction:
        q, rows = self._as_known(basis, q, actions)
        if is_global and len(self._game.choices) > 1:
            # Two parts may pay only if they change together, so whole actions are tried first.
            drawn = [self.random(rows) for _ in range(2 * _GLOBAL_TRIES)]
            tried = np.broadcast_arrays(actions, *drawn)
            best = np.argmax([q(candidate) for candidate in tried], axis=0)
            actions = np.array(tried)[best, np.arange(len(actions))]
        return basis.regression()(self._advantages(q, actions, ascends=True))

    def soften(self, basis: Basis, q: QFunction, current: RadialFunction) -> list[RadialFunction]:
        """Steps of mirror descent, as logits.

        The advantages are scaled by their spread among the actions that are played. So near an
        equilibrium, a step still moves players between actions that are nearly as good.
        """
        game = self._game
        fit = basis.regression()
        imitated = game.parts(current(basis.states).clip(_LEAST_PROBABILITY))
        probabilities = np.hstack([part / part.sum(axis=1, keepdims=True) for part in imitated])
        values = fit(self._advantages(q, game.draw(probabilities, self._rng)))(basis.states)
        means = np.column_stack([part.sum(axis=1) for part in game.parts(probabilities * values)])
        advantages = values - means.repeat(game.choices, axis=1)
        advantages /= np.sqrt((probabilities * advantages**2).sum(axis=1).mean()) or 1
        return [fit(np.log(probabilities) + size * advantages) for size in _SOFT_STEP_SIZES]


class ContinuousImprover(Improver):
    """Random search finds each state's best region, and Gauss-Newton steps polish the fit."""

    output = imitation_output = soft_output = "clip"
    has_trust_region = True

    @cached_property
    def _range(self) -> Floats:
        return self._game.high - self._game.low

    def _inside(self, actions: Floats) -> Floats:
        flat = actions.reshape(-1, self._game.outputs)
        return np.minimum(np.maximum(flat, self._game.low), self._game.high)

    def _at(self, shares: Floats) -> Floats:
        """Actions from `shares` in [0, 1), stretched so that some fall on the bounds."""
        return self._inside(self._game.low + (1.2 * shares - 0.1) * self._range)

    def random(self, count: int) -> Floats:
        shares = self._rng.random((count, self._game.outputs))
        return self._at(shares).reshape(count, *self._game.action_shape)

    def perturbed(self, actions: Floats, sizes: Floats) -> Floats:
        noise = self._rng.normal(size=(len(sizes), self._game.outputs))
        moved = actions.reshape(len(actions), -1) + sizes[:, None] * self._range * noise
        return self._inside(moved).reshape(actions.shape)

    def imitate(self, basis: Basis, actions: Floats) -> RadialFunction:
        return basis.regression()(self._inside(actions))

    def improve(
        self, basis: Basis, q: QFunction, actions: Floats, is_global: bool, radius: float
    ) -> RadialFunction:
        actions = self._inside(actions)
        if is_global:
            actions = self._search(basis, q, actions)
        # A Gauss-Newton step, with a backtracking line search.
        probe = _WIDE_PROBE if is_global else _NARROW_PROBE
        fit, step = self._newton(basis, q, actions, probe, radius)
        before = q(actions).mean()
        tried = []
        for length in _STEP_LENGTHS:
            function = fit(actions + length * step)
            tried.append((q(self._inside(function(basis.states))).mean(), function))
            if tried[-1][0] >= before:
                break
        return max(tried, key=lambda pair: pair[0])[1]

    def soften(self, basis: Basis, q: QFunction, current: RadialFunction) -> list[RadialFunction]:
        actions = self._inside(current(basis.states))
        fit, step = self._newton(basis, q, actions, _NARROW_PROBE, _SOFT_RADIUS)
        return [fit(actions + length * step) for length in _SOFT_LENGTHS]

    def _search(self, basis: Basis, q: QFunction, actions: Floats) -> Floats:
        """The actions of a function fitted to each state's best action, if they do better."""
        q, rows = self._as_known(basis, q, actions)
        values = q(actions)
        best = actions.copy()
        best_values = values.copy()

        def consider(candidates: Floats) -> None:
            found = q(candidates)
            is_better = found > best_values
            best[is_better] = candidates[is_better]
            best_values[is_better] = found[is_better]

        # A low-discrepancy sequence (Roberts' additive recurrence), with a shift for each state.
        size = self._game.outputs
        increments = (2 ** (1 / (size + 0.45))) ** -np.arange(1.0, size + 1)
        shifts = np.broadcast_to(self._rng.random((rows, size)), actions.shape)
        for k in range(_GLOBAL_TRIES):
            consider(self._at((shifts + k * increments) % 1))
        for scale in _LOCAL_SCALES:
            consider(self.perturbed(best, np.full(rows, scale / np.sqrt(size))))

        # Iteratively reweighted least squares. A state counts by what missing its best action costs
        # there, so that the fit does not average two far actions that are equally good.
        fitted = actions
        tried = [(values.mean(), actions)]
        for _ in range(2):
            misses = (((best - fitted) / self._range) ** 2).sum(axis=1)
            curvatures = (best_values - values).clip(0) / (misses + _LOCAL_SCALES[-1] ** 2)
            weights = curvatures + 0.1 * curvatures.mean() + 1e-300
            fitted = self._inside(basis.regression(weights / weights.mean())(best)(basis.states))
            values = q(fitted)
            tried.append((values.mean(), fitted))
        return max(tried, key=lambda pair: pair[0])[1]

    def _newton(
        self, basis: Basis, q: QFunction, actions: Floats, probe: float, radius: float
    ) -> tuple[Regression, Floats]:
        """Each state's Newton step by central differences, and the regression weighted to suit.

        With curvature as the weight, the fit is at rest where the mean policy gradient is zero.
        """
        lengths = probe * self._range
        centres = np.clip(actions, self._game.low + lengths, self._game.high - lengths)
        middle = q(centres)
        slopes = np.empty_like(centres)
        curvatures = np.empty_like(centres)
        for axis, move in enumerate(np.diag(lengths)):
            above = q(self._inside(centres + move))
            below = q(self._inside(centres - move))
            slopes[:, axis] = (above - below) / (2 * probe)
            curvatures[:, axis] = np.abs(above + below - 2 * middle) / probe**2
        typical = curvatures.mean(axis=0) + 0.01 * np.abs(slopes).mean(axis=0) + 1e-300
        slopes /= typical
        least = np.abs(slopes).max(axis=1) / radius  # which keeps a step within the radius
        weights = np.maximum((curvatures / typical).mean(axis=1), least)
        weights += 0.01 * weights.mean() + 1e-12
        step = centres - actions + slopes / weights[:, None] * self._range
        return basis.regression(weights / weights.mean()), step
