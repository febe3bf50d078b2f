"""How the populations of a stationary game move under one policy."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mfg_envs.inputs.checks import Floats
from mfg_envs.tabular.chains import difference, implicit_step
from mfg_envs.tabular.invariant import long_run_average
from mfg_envs.tabular.kernel import Kernel
from mfg_envs.tabular.rules import CheckedGame

_KEPT_KERNELS = 4


def distance(one: Floats, other: Floats) -> float:
    """The L1 distance, summed over the populations."""
    return float(np.abs(one - other).sum())


def normalised(states: Floats) -> Floats:
    """The distributions (N, X), without their negative entries."""
    return states.clip(0) / states.clip(0).sum(axis=1, keepdims=True)


def pushed(kernels: Sequence[Kernel], crowd: Floats) -> Floats:
    """The distributions (N, X) one step after the occupancy `crowd` (N, X, A)."""
    following = np.zeros(crowd.shape[:2])
    for kernel, own, total in zip(kernels, crowd, following, strict=True):
        kernel.push(own.T.ravel(), total)
    return following / following.sum(axis=1, keepdims=True)


class PolicyDynamics:
    """Each method takes the populations' distributions, (N, X). The `policy` is (N, X, A)."""

    def __init__(self, rules: CheckedGame, policy: Floats) -> None:
        self._rules = rules
        self._policy = policy
        self._known: dict[bytes, list[Kernel]] = {}  # from the least recently used

    def _kernels(self, states: Floats) -> list[Kernel]:
        """The last few are kept, since the game may be slow to give them."""
        key = states.tobytes()
        kernels = self._known.pop(key, None)
        self._known[key] = kernels or self._rules.kernels_at(0, states[..., None] * self._policy)
        if len(self._known) > _KEPT_KERNELS:
            del self._known[next(iter(self._known))]
        return self._known[key]

    def _chains(self, states: Floats) -> list[Any]:
        pairs = zip(self._kernels(states), self._policy, strict=True)
        return [kernel.chain(own) for kernel, own in pairs]

    def step(self, states: Floats, radius: float = 0) -> tuple[Floats, float]:
        """The distributions after one step, or after as many as move them by up to `radius`.

        Also returns that number of steps.
        """
        following = pushed(self._kernels(states), states[..., None] * self._policy)
        duration = radius / max(distance(following, states), 1e-14)
        if duration <= 1:
            return following, 1
        return self.implicit_step(states, duration), duration

    def implicit_step(self, states: Floats, duration: float) -> Floats:
        """The distributions after about `duration` steps, if the chains stayed as they are."""
        pairs = zip(self._chains(states), states, strict=True)
        return np.array([implicit_step(chain, own, duration) for chain, own in pairs])

    def long_run_average(self, states: Floats) -> Floats:
        """The time average from `states`, if the chains stayed as they are."""
        return np.array(list(map(long_run_average, self._chains(states), states)))

    def change(self, one: Floats, other: Floats) -> float:
        """The largest relative difference between the Markov chains at two distributions."""
        return max(map(difference, self._chains(one), self._chains(other)))
