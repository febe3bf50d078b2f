"""The forward equation: from policies to the distributions they induce."""

from collections.abc import Sequence

import numpy as np

from mfg_envs.inputs.checks import Floats
from mfg_envs.tabular.game import Mask, uniform_over
from mfg_envs.tabular.kernel import Kernel
from mfg_envs.tabular.mean_field import MeanField
from mfg_envs.tabular.rules import Rules


def follow(initial: Floats, kernels: Sequence[Kernel], policy: Floats) -> tuple[Floats, Floats]:
    """The states (T+1, X) and occupancy (T, X, A) of one policy (T, X, A) under given kernels."""
    horizon, n_states, _ = policy.shape
    states = np.zeros((horizon + 1, n_states))
    states[0] = initial
    occupancy = np.array(policy.swapaxes(1, 2), dtype=np.float64, order="C")  # (T, A, X)
    flat = occupancy.reshape(horizon, -1)
    here = states[0]
    for kernel, table, vector, there in zip(kernels, occupancy, flat, states[1:], strict=True):
        table *= here
        kernel.push(vector, there)
        here = there
    return states, occupancy.swapaxes(1, 2)


def induce(rules: Rules, policy: Floats) -> MeanField:
    """The mean field when every population follows `policy`, (N, T, X, A)."""
    states = np.zeros((rules.n_populations, rules.horizon + 1, rules.n_states))
    occupancy = np.array(policy.swapaxes(2, 3), dtype=np.float64, order="C")  # (N, T, A, X)
    states[:, 0] = rules.initial
    for t in range(rules.horizon):
        crowd = occupancy[:, t]
        crowd *= states[:, t, None]
        for i, kernel in enumerate(rules.kernels_at(t, crowd.swapaxes(1, 2))):
            kernel.push(crowd[i].ravel(), states[i, t + 1])
    return MeanField(states, occupancy.swapaxes(2, 3))


def policy_of(occupancy: Floats, allowed: Mask | None) -> Floats:
    """The policy with this occupancy (..., X, A). An unreached state gets the uniform one."""
    mass = occupancy.sum(axis=-1, keepdims=True)
    uniform = uniform_over(allowed, occupancy.shape)
    return np.divide(occupancy, mass, out=uniform, where=mass > 0)
