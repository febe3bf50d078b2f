"""Where a population settles, if its transitions depend on its own distribution.

There may be unstable invariant distributions, or a continuum of them, as after an epidemic. So the
true dynamics are followed from the start, and extrapolated only once their limit is known. Two
kinds of population need more than that:

- One that creeps, as under a policy that rarely moves, is followed by pseudo-transient
  continuation: implicit Euler steps, each of which stands for many true ones.
- One that chatters around a distribution, as where transitions jump at a threshold, is averaged.
"""

from collections import deque
from itertools import pairwise
from typing import Protocol

import numpy as np

from mfg_envs.inputs.checks import Floats, InputError

_ROUNDS = 3000  # of the true dynamics, after which implicit steps are tried for as many again
_STEPS = 10  # in each round
_PATIENCE = 300  # rounds, within which a fast population must slow down or speed up
# Movements are L1 distances between successive distributions.
_SETTLED = 1e-14
_NEARLY_SETTLED = 1e-7  # which is accepted in the end, since a game may compute in float32
_KNOWN = 1e-9  # the error of an extrapolated limit, below which it is taken
_SLOW = 1e-3  # the movement below which a population may be creeping
_STEADY_ROUNDS = 100  # over which a creeping population keeps its speed
_RADIUS = 1e-2  # the largest movement of an implicit step
_CHATTER = 0.04  # the furthest that a chattering population strays from its average
# The steps over which an oscillation is recognised and averaged. More of them show a slower drift.
_LEAST_WINDOW = 15
_IMPLICIT_WINDOW = 60
_MOST_WINDOW = 400


class NeverSettlesError(InputError):
    """Under some policy, the mean field keeps moving."""


class Dynamics(Protocol):
    """How the distributions `states` (N, X) move under one policy."""

    def step(self, states: Floats, radius: float = 0) -> tuple[Floats, float]:
        """The distributions after one step, or after as many as move them by up to `radius`.

        Also returns that number of steps.
        """

    def change(self, one: Floats, other: Floats) -> float:
        """The largest relative difference between the Markov chains at two distributions."""

    def long_run_average(self, states: Floats) -> Floats:
        """The time average from `states`, if the chains stayed as they are there."""


def settle(start: Floats, dynamics: Dynamics) -> Floats:
    """The long-run average of the distributions that begin as `start` (N, X)."""
    states = start
    limit: Floats | None = None
    movements: list[float] = []  # of one true step, at the end of each round
    radius = 0.0  # of the implicit steps, once they have begun
    recent: deque[Floats] = deque(maxlen=2 * _MOST_WINDOW)
    for k in range(2 * _ROUNDS):
        path = [states]
        for _ in range(_STEPS):
            states, duration = dynamics.step(states, radius)
            path.append(states)
            recent.append(states)
            if _distance(*path[-2:]) < _SETTLED:
                return states
        movements.append(_distance(*path[-2:]) / duration)

        is_piecewise_linear = _is_same(dynamics, *path[-2:])
        if is_piecewise_linear and (average := _linear_average(dynamics, path)) is not None:
            return average

        earlier = limit
        limit = _extrapolated(np.array(path))
        if earlier is not None and limit is not None and _is_known(limit, earlier, path):
            jump = limit.clip(0) / limit.clip(0).sum(axis=1, keepdims=True)
            if _distance(dynamics.step(jump)[0], jump) < movements[-1]:
                states = jump

        if (centre := _centre_of_oscillation(dynamics, recent, bool(radius))) is not None:
            return centre
        if not radius and _is_creeping(movements, is_piecewise_linear):
            radius = _RADIUS
            recent.clear()
        elif k >= _PATIENCE and _is_cycling(movements[-_PATIENCE:]):
            break
    if _distance(*path[-2:]) < _NEARLY_SETTLED:
        return states
    raise NeverSettlesError(
        f"the population never settles under a policy that was tried. After {(k + 1) * _STEPS:,} "
        f"steps, {50 * movements[-1]:.2g}% of it still shifts in each step, and the transitions "
        "change with it. Give the game a finite horizon, to see how it moves"
    )


def _distance(one: Floats, other: Floats) -> float:
    return float(np.abs(one - other).sum())


def _is_same(dynamics: Dynamics, *path: Floats) -> bool:
    return all(dynamics.change(*pair) < 1e-13 for pair in pairwise(path))


def _linear_average(dynamics: Dynamics, path: list[Floats]) -> Floats | None:
    """The long-run average, if the chains are the same along the `path` and on to that average."""
    average = dynamics.long_run_average(path[-1])
    return average if _is_same(dynamics, *np.linspace(average, path[-1], 5), *path[:-1]) else None


def _extrapolated(path: Floats) -> Floats | None:
    """The limit of a linear fit to the `path` (steps, N, X), or None unless that fit contracts.

    This is dynamic mode decomposition (Schmid, 2010) of the differences between steps.
    """
    moves = np.diff(path.reshape(len(path), -1), axis=0).T
    basis, sizes, mixes = np.linalg.svd(moves[:, :-1], full_matrices=False)
    kept = sizes > max(1e-9 * sizes[0], 1e-15)
    basis = basis[:, kept]
    matrix = basis.T @ moves[:, 1:] @ mixes[kept].T / sizes[kept]
    if not kept.any() or np.abs(np.linalg.eigvals(matrix)).max() > 1 - 1e-7:
        return None
    rest = basis @ np.linalg.solve(np.eye(len(matrix)) - matrix, basis.T @ moves[:, -1])
    return path[-2] + rest.reshape(path[-2].shape)


def _is_known(limit: Floats, earlier: Floats, path: list[Floats]) -> bool:
    """Whether the limit has barely shifted, for the share of the way to it that `path` covered."""
    covered = _distance(path[0], path[-1]) / max(_distance(path[0], limit), 1e-300)
    return bool(limit.min() > -_KNOWN and _distance(limit, earlier) <= _KNOWN * covered)


def _centre_of_oscillation(
    dynamics: Dynamics, recent: deque[Floats], is_implicit: bool
) -> Floats | None:
    """The point around which the later half of the `recent` distributions hop, if they do.

    Implicit steps may overshoot by themselves. True steps chatter only at a discontinuity, and any
    other oscillation of theirs either dies out or is a cycle.
    """
    window = np.array(list(recent)[len(recent) // 2 :])
    if len(window) < (_IMPLICIT_WINDOW if is_implicit else _LEAST_WINDOW):
        return None
    amplitude = _amplitude(window)
    if amplitude > _CHATTER:
        return None
    if is_implicit:
        return _annealed(dynamics, window.mean(axis=0))
    is_chatter = amplitude < _NEARLY_SETTLED or _crosses_a_jump(dynamics, window)
    return window.mean(axis=0) if is_chatter else None


def _amplitude(path: Floats) -> float:
    """How far the `path` (steps, N, X) strays from its mean if it oscillates steadily, or inf."""
    halves = np.array_split(path, 2)
    means = [half.mean(axis=0) for half in halves]
    early, late = (
        np.abs(half - mean).sum(axis=(1, 2)).max() for half, mean in zip(halves, means, strict=True)
    )
    has_drifted = _distance(*means) > 2 * late / np.sqrt(len(halves[0]))  # two standard errors
    is_steady = 0.8 * early < late < 1.25 * early and not has_drifted
    return float(late) if is_steady else np.inf


def _crosses_a_jump(dynamics: Dynamics, path: Floats) -> bool:
    """Whether the chains are discontinuous where the `path` turns most sharply, by bisection."""
    turn = np.abs(np.diff(path, 2, axis=0)).sum(axis=(1, 2)).argmax()
    low, high = path[turn : turn + 2]
    whole = dynamics.change(low, high)
    for _ in range(7):
        middle = (low + high) / 2
        low, high = max((low, middle), (middle, high), key=lambda half: dynamics.change(*half))
    return dynamics.change(low, high) > whole / 16


def _annealed(dynamics: Dynamics, states: Floats) -> Floats:
    """Where implicit steps that oscillate around `states` end, as their radius shrinks."""
    for radius in np.geomspace(_RADIUS / 4, _NEARLY_SETTLED / 10, 60):
        following, duration = dynamics.step(states, radius)
        if duration == 1:
            return (states + following) / 2
        states = following
    return states


def _is_creeping(movements: list[float], is_piecewise_linear: bool) -> bool:
    """Whether the population moves too slowly for its true dynamics to be followed to the end."""
    last = movements[-_STEADY_ROUNDS:]
    is_steady = len(last) == _STEADY_ROUNDS and max(last) < 1.5 * min(last)
    return last[-1] < _SLOW and (is_piecewise_linear or is_steady or len(movements) >= _ROUNDS)


def _is_cycling(movements: list[float]) -> bool:
    """Whether the movement of a step has neither died down nor grown steadily."""
    half = len(movements) // 2
    is_shrinking = max(movements[half:]) < 0.999 * max(movements[:half])
    return not is_shrinking and not (np.diff(movements[half:]) > 1e-6 * movements[-1]).all()
