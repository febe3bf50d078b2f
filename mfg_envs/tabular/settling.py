"""Where the populations of a stationary game settle, if transitions depend on their distribution.

There may be unstable invariant distributions, or a continuum of them, as after an epidemic. So
`settle` follows the true dynamics from the start. A population may creep, as under a policy that
rarely moves. Pseudo-transient continuation then takes over: implicit Euler steps, each of which
stands for many true ones.

True steps *chatter* where the transitions jump with the mean field: they hop to and fro across the
jump for ever. Implicit steps do so too, and may also overshoot a smooth fixed point. `centre_of`
finds the centre of such a small, steady oscillation.
"""

from collections import deque
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mfg_envs.tabular.checked import CheckedGame
from mfg_envs.tabular.invariant import long_run_average
from mfg_envs.tabular.kernel import Kernel, Matrix, difference, implicit_step
from mfg_envs.validation import Floats, InputError

_ROUNDS = 3000  # of the true dynamics, after which implicit steps are tried for as many again
_STEPS = 10  # in each round
_PATIENCE = 300  # rounds, within which the population must slow down or speed up
_STEADY_ROUNDS = 100  # over which a creeping population keeps its speed, within a factor of 4
_SETTLED = 1e-14  # a movement, which is the L1 distance between successive distributions
_SLOW = 1e-3  # the movement below which a population may be creeping
# These three are L1 distances.
NEARLY_SETTLED = 1e-7  # a movement that is accepted, since a game may compute in float32
RADIUS = 1e-2  # the largest movement of an implicit step
_WIDEST = 0.04  # the furthest that the population may stray from the centre
# The steps over which an oscillation is recognised and averaged. More of them show a slower drift.
_LEAST_WINDOW = 15
_IMPLICIT_WINDOW = 60
_MOST_WINDOW = 400
_MOST_ENTRIES = 2**22  # of a window, which limits its length in a large game
_LEAST_JUMP = 1e-4  # a relative change in the chains, well above the rounding of float32


def distance(one: Floats, other: Floats) -> float:
    """The L1 distance, summed over the populations."""
    return float(np.abs(one - other).sum())


def pushed(kernels: Sequence[Kernel], crowd: Floats) -> Floats:
    """The distributions (N, X) one step after the occupancy `crowd` (N, X, A)."""
    following = np.zeros(crowd.shape[:2])
    for kernel, occupancy, total in zip(kernels, crowd, following, strict=True):
        kernel.push(occupancy.T.ravel(), total)
    return following / following.sum(axis=1, keepdims=True)


class PolicyDynamics:
    """Each method takes the populations' distributions, (N, X). The `policy` is (N, X, A)."""

    def __init__(self, game: CheckedGame, policy: Floats) -> None:
        @lru_cache(4)  # since the game may be slow to give its transitions
        def kernels_at(states: bytes) -> list[Kernel]:
            return game.kernels_at(0, np.frombuffer(states).reshape(len(policy), -1, 1) * policy)

        self._kernels_at = kernels_at
        self._policy = policy

    def _chains(self, states: Floats) -> list[Matrix]:
        return list(map(Kernel.chain, self._kernels_at(states.tobytes()), self._policy))

    def step(self, states: Floats, radius: float = 0) -> tuple[Floats, float]:
        """The distributions after one step, or after as many as move them by up to `radius`.

        Also returns that number of steps. The chains are held fixed during them.
        """
        following = pushed(self._kernels_at(states.tobytes()), states[..., None] * self._policy)
        duration = radius / max(distance(following, states), 1e-14)
        if duration <= 1:
            return following, 1
        pairs = zip(self._chains(states), states, strict=True)
        return np.array([implicit_step(chain, start, duration) for chain, start in pairs]), duration

    def long_run_average(self, states: Floats) -> Floats:
        """The time average from `states`, if the chains stayed as they are."""
        return np.array(list(map(long_run_average, self._chains(states), states)))

    def change(self, one: Floats, other: Floats) -> float:
        """The largest relative difference between the Markov chains at two distributions."""
        return max(map(difference, self._chains(one), self._chains(other)))


class Settled(NamedTuple):
    """The long-run average `states` (N, X), and any distributions (steps, N, X) of its chatter."""

    states: Floats
    chatter: Floats | None = None


class NeverSettlesError(InputError):
    """Under some policy, the mean field keeps moving."""


def settle(start: Floats, dynamics: PolicyDynamics) -> Settled:
    """The long-run average of the distributions that begin as `start` (N, X)."""
    states = start
    movements: list[float] = []  # of one true step, at the end of each round
    radius = 0.0  # of the implicit steps, once they have begun
    window = max(min(_MOST_WINDOW, _MOST_ENTRIES // start.size), _IMPLICIT_WINDOW)
    trail: deque[Floats] = deque(maxlen=2 * window)  # the recent distributions
    for _ in range(2 * _ROUNDS):
        path = [states]
        for _ in range(_STEPS):
            states, duration = dynamics.step(states, radius)
            path.append(states)
            trail.append(states)
            if distance(*path[-2:]) < _SETTLED:
                return Settled(states)
        movements.append(distance(*path[-2:]) / duration)

        is_piecewise_linear = _is_same(dynamics, *path[-2:])
        if is_piecewise_linear and (average := _linear_average(dynamics, path)) is not None:
            return Settled(average)

        if (centre := centre_of(dynamics, trail, is_implicit=radius > 0)) is not None:
            return centre
        if not radius and _is_creeping(movements, is_piecewise_linear):
            radius = RADIUS
            trail.clear()
            del movements[:-1]
        elif len(movements) > _PATIENCE and _is_cycling(movements[-_PATIENCE:]):
            break
    if distance(*path[-2:]) < NEARLY_SETTLED or movements[-1] < _SETTLED:
        return Settled(states)
    raise NeverSettlesError(
        "the population never settles under a policy that was tried. In the end, "
        f"{50 * movements[-1]:.2g}% of it still shifts in each step, and the transitions change "
        "with it. If they jump at a threshold, make that change gradual. Otherwise give the game a "
        "finite horizon, to see how it moves"
    )


def is_metastable(states: Floats, dynamics: PolicyDynamics) -> bool:
    """Whether the settled `states` (N, X) would yet move far, at a rate that rounding hides."""
    if not _is_same(dynamics, states, dynamics.step(states)[0]):
        return False  # a rare move is itself dying out, as infection does after an epidemic
    return distance(dynamics.long_run_average(states), states) > RADIUS


def _is_same(dynamics: PolicyDynamics, *path: Floats) -> bool:
    return all(dynamics.change(*pair) < 1e-13 for pair in pairwise(path))


def _linear_average(dynamics: PolicyDynamics, path: list[Floats]) -> Floats | None:
    """The long-run average, if the chains are the same along the `path` and on to that average."""
    average = dynamics.long_run_average(path[-1])
    return average if _is_same(dynamics, *np.linspace(average, path[-1], 5), *path[:-1]) else None


def _is_creeping(movements: list[float], is_piecewise_linear: bool) -> bool:
    """Whether the population moves too slowly for its true dynamics to be followed to the end."""
    last = movements[-_STEADY_ROUNDS:]
    is_steady = len(last) == _STEADY_ROUNDS and max(last) < 4 * min(last)
    return last[-1] < _SLOW and (is_piecewise_linear or is_steady or len(movements) >= _ROUNDS)


def _is_cycling(movements: list[float]) -> bool:
    """Whether the movement of a step has neither died down nor grown steadily."""
    half = len(movements) // 2
    is_shrinking = max(movements[half:]) < 0.999 * max(movements[:half])
    return not is_shrinking and not (np.diff(movements[half:]) > 1e-6 * movements[-1]).all()


def centre_of(dynamics: PolicyDynamics, trail: deque[Floats], is_implicit: bool) -> Settled | None:
    """The point around which the later half of the `trail` oscillates, if it does.

    Without a jump, an oscillation of true steps gives None: it either dies out or is a cycle.
    """
    window = np.array(list(trail)[len(trail) // 2 :])
    if len(window) < (_IMPLICIT_WINDOW if is_implicit else _LEAST_WINDOW):
        return None
    amplitude = _amplitude(window)
    if amplitude > _WIDEST:
        return None
    mean = window.mean(axis=0)
    if is_implicit:
        return _annealed(dynamics, mean)
    chatter = _hops(dynamics, window)
    return Settled(mean, chatter) if chatter is not None or amplitude < NEARLY_SETTLED else None


def _amplitude(path: Floats) -> float:
    """How far the `path` (steps, N, X) strays from its mean if it oscillates steadily, or inf."""
    halves = np.array_split(path, 2)
    means = [half.mean(axis=0) for half in halves]
    gaps = (np.abs(half - mean) for half, mean in zip(halves, means, strict=True))
    early, late = (gap.sum(axis=(1, 2)).max() for gap in gaps)
    has_drifted = distance(*means) > 2 * late / np.sqrt(len(halves[0]))  # two standard errors
    is_steady = 0.8 * early < late < 1.25 * early and not has_drifted
    return float(late) if is_steady else np.inf


def _hops(dynamics: PolicyDynamics, path: Floats) -> Floats | None:
    """The steps around the `path`'s sharpest turn, if the chains are discontinuous there.

    Bisection shrinks a smooth change, and leaves a jump as it is.
    """
    turn = int(np.abs(np.diff(path, 2, axis=0)).sum(axis=(1, 2)).argmax())
    low, high = path[turn : turn + 2]
    whole = dynamics.change(low, high)
    for _ in range(7):
        middle = (low + high) / 2
        low, high = max((low, middle), (middle, high), key=lambda half: dynamics.change(*half))
    if dynamics.change(low, high) <= max(whole / 16, _LEAST_JUMP):
        return None
    return path[: max(turn + _LEAST_WINDOW // 2, _LEAST_WINDOW)][-_LEAST_WINDOW:]


def _annealed(dynamics: PolicyDynamics, states: Floats) -> Settled:
    """Where implicit steps that oscillate around `states` end, as their radius shrinks."""
    path = [states]
    for radius in np.geomspace(RADIUS / 4, NEARLY_SETTLED / 10, 60):
        following, duration = dynamics.step(path[-1], radius)
        path.append(following)
        if duration == 1:
            break
    last = np.array(path[-_LEAST_WINDOW:])
    is_jump = max(dynamics.change(last[-1], point) for point in last) > _LEAST_JUMP
    return Settled(last[-2:].mean(axis=0), last if is_jump else None)
