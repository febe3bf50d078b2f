"""The forward (Kolmogorov) equation: from policies to the distributions that they induce."""

from collections.abc import Callable, Sequence
from functools import singledispatch

import numpy as np

from mfg_envs.inputs.checks import Floats
from mfg_envs.tabular.game import Mask, uniform_over
from mfg_envs.tabular.kernel import Kernel
from mfg_envs.tabular.mean_field import MeanField
from mfg_envs.tabular.rules import CheckedGame


def follow(initial: Floats, kernels: Sequence[Kernel], policy: Floats) -> tuple[Floats, Floats]:
    """Return the states (T+1, X) and the occupancy (T, X, A) of a policy under fixed kernels."""
    horizon, n_states, _ = policy.shape
    states = np.zeros((horizon + 1, n_states))
    states[0] = initial
    occupancy = np.array(policy.swapaxes(1, 2), dtype=np.float64, order="C")  # (T, A, X)
    flat = occupancy.reshape(horizon, -1)
    current = states[0]
    for kernel, table, vector, following in zip(kernels, occupancy, flat, states[1:], strict=True):
        table *= current
        kernel.push(vector, following)
        current = following
    return states, occupancy.swapaxes(1, 2)


@singledispatch
def induce(rules: CheckedGame, policy: Floats) -> MeanField:
    """Return the mean field that arises when all populations follow `policy`, (N, T, X, A)."""
    states = np.zeros((rules.n_populations, rules.horizon + 1, rules.n_states))
    occupancy = np.array(policy.swapaxes(2, 3), dtype=np.float64, order="C")  # (N, T, A, X)
    states[:, 0] = rules.initial
    for t in range(rules.horizon):
        current = occupancy[:, t]
        current *= states[:, t, None]
        for i, kernel in enumerate(rules.kernels_at(t, current.swapaxes(1, 2))):
            kernel.push(current[i].ravel(), states[i, t + 1])
    return MeanField(states, occupancy.swapaxes(2, 3))


def policy_of(occupancy: Floats, allowed: Mask | None) -> Floats:
    """Return the policy that has this occupancy (..., X, A). It is uniform in unreached states."""
    mass = occupancy.sum(axis=-1, keepdims=True)
    uniform = uniform_over(allowed, occupancy.shape)
    return np.divide(occupancy, mass, out=uniform, where=mass > 0)


@singledispatch
def policy_behind(mean_field: MeanField, allowed: Mask | None) -> Floats:
    """Return the policy (N, T, X, A) that the players of `mean_field` follow."""
    return policy_of(mean_field.occupancy, allowed)


@singledispatch
def mean_field_of(
    rules: CheckedGame, states: Floats, occupancy: Floats, elsewhere: Callable[[], Floats]
) -> MeanField:
    """Return the mean field of the policy that has this `occupancy`, under frozen transitions.

    In a state without players, the policy is `elsewhere()`, if that can make any difference.
    """
    if rules.fixed_kernels is None:  # the new mean field moves differently from the frozen one
        return induce(rules, policy_of(occupancy, rules.allowed))
    return MeanField(states, occupancy)
