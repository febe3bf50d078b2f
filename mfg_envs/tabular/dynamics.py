"""How the populations of a stationary game move under one policy."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from mfg_envs.inputs.checks import Floats
from mfg_envs.tabular.chains import Matrix, difference, implicit_step
from mfg_envs.tabular.invariant import long_run_average
from mfg_envs.tabular.kernel import Kernel
from mfg_envs.tabular.rules import CheckedGame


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

    def __init__(self, rules: CheckedGame, policy: Floats) -> None:
        @lru_cache(4)  # since the game may be slow to give its transitions
        def kernels_at(states: bytes) -> list[Kernel]:
            return rules.kernels_at(0, np.frombuffer(states).reshape(len(policy), -1, 1) * policy)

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
