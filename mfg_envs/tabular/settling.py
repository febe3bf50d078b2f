"""Where a population settles, if its transitions depend on its own distribution.

There may be several invariant distributions, and unstable ones. So the true dynamics are followed
from the start, and are extrapolated only while they contract.
"""

from collections.abc import Callable

import numpy as np

from mfg_envs.inputs.checks import Floats, InputError

_ROUNDS = 400
_STEPS = 10  # of the true dynamics in each round
_SETTLED = 1e-14  # the mass that still moves in a step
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


def settle(
    start: Floats, step: Callable[[Floats], Floats], shortcut: Callable[[Floats], Floats | None]
) -> Floats:
    """The limit of repeating `step` on the distributions `start` (N, X).

    `shortcut` may give the long-run average from the end of a path (steps, N, X), as it can for a
    periodic chain.
    """
    states = start
    for _ in range(_ROUNDS):
        path = [states]
        for _ in range(_STEPS):
            path.append(step(path[-1]))
            moving = np.abs(path[-1] - path[-2]).sum()
            if moving < _SETTLED:
                return path[-1]
        states = path[-1]
        limit = _extrapolated(np.reshape(path, (len(path), -1)))
        if limit is None:
            if (average := shortcut(np.array(path))) is not None:
                return average
        elif limit.min() > -1e-9:
            limit = limit.reshape(start.shape).clip(0)
            limit /= limit.sum(axis=1, keepdims=True)
            if np.abs(step(limit) - limit).sum() < moving / 2:
                states = limit
    if moving < _NEARLY_SETTLED:
        return states
    raise NeverSettlesError(
        f"the population never settles under a policy that was tried: after {_ROUNDS * _STEPS:,} "
        f"steps, {moving / 2:.2g} of it still shifts in each. Its transitions depend on the mean "
        "field, and keep it cycling. Give the game a finite horizon, to see how it moves"
    )
