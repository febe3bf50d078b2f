"""Where a population settles, if its transitions depend on its own distribution.

There may be unstable invariant distributions, or a continuum of them, as after an epidemic. So the
true dynamics are followed from the start. They are extrapolated only once their limit is known.
Transitions that jump, as at a threshold, may keep it chattering around one distribution.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from mfg_envs.inputs.checks import Floats, InputError

_ROUNDS = 3000
_PATIENCE = 300  # rounds, within which the movement must shrink unless it is growing
_STEPS = 10  # of the true dynamics in each round
_SETTLED = 1e-14  # the mass that still moves in a step
_KNOWN = 1e-9  # the error of an extrapolated limit, below which it is taken
_CHATTER_STEPS = 60  # over which chattering is recognised, and averaged
_CHATTER = 0.02  # the furthest that a chattering population strays from its average
_NEARLY_SETTLED = 1e-7  # which is accepted in the end, since a game may compute in float32


class NeverSettlesError(InputError):
    """Under some policy, the mean field keeps moving."""


def _extrapolated(path: Floats) -> Floats | None:
    """The limit of a linear fit to the `path` (steps, size), or None unless that fit contracts.

    This is dynamic mode decomposition (Schmid, 2010) of the differences between steps.
    """
    moves = np.diff(path, axis=0).T
    basis, sizes, mixes = np.linalg.svd(moves[:, :-1], full_matrices=False)
    kept = sizes > max(1e-9 * sizes[0], 1e-15)
    basis = basis[:, kept]
    matrix = basis.T @ moves[:, 1:] @ mixes[kept].T / sizes[kept]
    if not kept.any() or np.abs(np.linalg.eigvals(matrix)).max() > 1 - 1e-7:
        return None
    return path[-2] + basis @ np.linalg.solve(np.eye(len(matrix)) - matrix, basis.T @ moves[:, -1])


def _chatter_average(path: Floats) -> Floats | None:
    """The mean of the `path` (steps, N, X), if it only hops about close to that mean."""
    average = path.mean(axis=0)
    movements = np.abs(np.diff(path, axis=0)).sum(axis=(1, 2))
    spread = np.abs(path - average).sum(axis=(1, 2)).max()
    early, late = np.array_split(movements, 2)
    drift = _distance(*(half.mean(axis=0) for half in np.array_split(path, 2)))
    is_steady = 0.8 < late.mean() / early.mean() < 1.25 and drift < 2 * movements.mean()
    is_growing = (movements[12:] > (1 + 1e-6) * movements[:-12]).all()
    is_shrinking = (movements[12:] < (1 - 1e-6) * movements[:-12]).all()
    is_close = spread < min(_CHATTER, 5 * movements.max())
    return average if is_steady and is_close and not (is_growing or is_shrinking) else None


def settle(
    start: Floats, step: Callable[[Floats], Floats], shortcut: Callable[[Floats], Floats | None]
) -> Floats:
    """The limit of repeating `step` on the distributions `start` (N, X).

    `shortcut` may give the long-run average from the end of a path (steps, N, X), as it can for a
    periodic chain.
    """
    states = start
    limit: Floats | None = None
    movements = []
    recent: deque[Floats] = deque(maxlen=_CHATTER_STEPS)
    round_means: deque[Floats] = deque(maxlen=_PATIENCE // 2)
    for k in range(2 * _ROUNDS):
        path = [states]
        for _ in range(_STEPS):
            path.append(step(path[-1]))
            if _distance(*path[-2:]) < _SETTLED:
                return path[-1]
        states = path[-1]
        movements.append(_distance(*path[-2:]))
        earlier = limit
        limit = _extrapolated(np.reshape(path, (len(path), -1)))
        if limit is None:
            if (average := shortcut(np.array(path))) is not None:
                return average
        elif earlier is not None and limit.min() > -_KNOWN:
            # The limit shifted by so much while the path covered this share of what is left.
            covered = _distance(path[0], states) / max(_distance(path[0].ravel(), limit), 1e-300)
            is_known = _distance(limit, earlier) <= _KNOWN * covered
            if is_known or k >= _ROUNDS:  # by then it crawls, as at a bifurcation
                jump = limit.reshape(start.shape).clip(0)
                jump /= jump.sum(axis=1, keepdims=True)
                states = jump if _distance(step(jump), jump) < movements[-1] else states
        recent.extend(path[1:])
        round_means.append(np.mean(path[1:], axis=0))
        if (
            len(recent) == _CHATTER_STEPS
            and (mean := _chatter_average(np.array(recent))) is not None
        ):
            return mean
        if k >= _PATIENCE and _is_cycling(movements[-_PATIENCE:]):
            break
    if movements[-1] < _NEARLY_SETTLED:
        return states
    mean = np.mean(round_means, axis=0)  # of a slower wandering than `_chatter_average` knows
    if max(_distance(mean, own) for own in (*round_means, *recent)) < _CHATTER:
        return mean
    raise NeverSettlesError(
        f"the population never settles under a policy that was tried. After {(k + 1) * _STEPS:,} "
        f"steps, {50 * movements[-1]:.2g}% of it still shifts in each step, and the transitions "
        "change with it. Give the game a finite horizon, to see how it moves"
    )


def _distance(one: Floats, other: Floats) -> float:
    return float(np.abs(one - other).sum())


def _is_cycling(movements: list[float]) -> bool:
    """Whether the movement of a step has neither died down nor grown steadily."""
    half = len(movements) // 2
    is_shrinking = max(movements[half:]) < 0.999 * max(movements[:half])
    return not is_shrinking and not (np.diff(movements[half:]) > 1e-6 * movements[-1]).all()
