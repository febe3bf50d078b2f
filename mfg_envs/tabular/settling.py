"""Where a population settles, if its transitions depend on its own distribution.

There may be unstable invariant distributions, or a continuum of them, as after an epidemic. So the
true dynamics are followed from the start.

A population may creep, as under a policy that rarely moves. Pseudo-transient continuation then
takes over: implicit Euler steps, each of which stands for many true ones.
"""

from itertools import pairwise

import numpy as np

from mfg_envs.inputs.checks import Floats, InputError
from mfg_envs.tabular.dynamics import PolicyDynamics, distance
from mfg_envs.tabular.oscillation import NEARLY_SETTLED, RADIUS, Settled, centre_of, new_trail

_ROUNDS = 3000  # of the true dynamics, after which implicit steps are tried for as many again
_STEPS = 10  # in each round
_PATIENCE = 300  # rounds, within which the population must slow down or speed up
_STEADY_ROUNDS = 100  # over which a creeping population keeps its speed, within a factor of 4
_SETTLED = 1e-14  # a movement, which is the L1 distance between successive distributions
_SLOW = 1e-3  # the movement below which a population may be creeping


class NeverSettlesError(InputError):
    """Under some policy, the mean field keeps moving."""


def settle(start: Floats, dynamics: PolicyDynamics) -> Settled:
    """The long-run average of the distributions that begin as `start` (N, X)."""
    states = start
    movements: list[float] = []  # of one true step, at the end of each round
    radius = 0.0  # of the implicit steps, once they have begun
    trail = new_trail(start.size)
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
