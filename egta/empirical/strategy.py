"""Strategies as they are stored: actions (T, X) if deterministic, else probabilities (T, X, A)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfg_envs.inputs.checks import Floats
from oracles.exact import one_hot

Strategy = NDArray[Any]


def compact(policy: Strategy, n_actions: int) -> Strategy:
    """The smaller form of `policy`. A deterministic one takes a byte a state, not 8A."""
    if policy.ndim == 3:
        if policy.max(axis=-1).min() < 1:
            return np.ascontiguousarray(policy)
        policy = policy.argmax(axis=-1)
    return np.ascontiguousarray(policy, dtype=np.min_scalar_type(n_actions))


def expand(strategy: Strategy, n_actions: int) -> Floats:
    """Probabilities (T, X, A)."""
    return one_hot(strategy, n_actions) if strategy.ndim == 2 else strategy
