"""Finding the centre of a small, steady oscillation of the population.

True steps *chatter* where the transitions jump with the mean field: they hop to and fro across the
jump for ever. Implicit steps do so too, and may also overshoot a smooth fixed point.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from mfg_envs.inputs.checks import Floats
from mfg_envs.tabular.dynamics import PolicyDynamics, distance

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


class Settled(NamedTuple):
    """The long-run average `states` (N, X), and any distributions (steps, N, X) of its chatter."""

    states: Floats
    chatter: Floats | None = None


def new_trail(size: int) -> deque[Floats]:
    """Room for as many recent distributions, of this `size` each, as `centre_of` can use."""
    return deque(maxlen=2 * max(min(_MOST_WINDOW, _MOST_ENTRIES // size), _IMPLICIT_WINDOW))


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
    early, late = (
        np.abs(half - mean).sum(axis=(1, 2)).max() for half, mean in zip(halves, means, strict=True)
    )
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
