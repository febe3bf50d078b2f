"""Strategies as they are stored.

A tabular one is actions (T, X) if deterministic, else probabilities (T, X, A), which in a large
soft strategy are float32. A particle game's is a `Strategy` object.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfg_envs.inputs.checks import Floats
from mfg_envs.particles.strategy import Strategy
from oracles.exact import one_hot
from oracles.policies import strategy_from_arrays

Table = NDArray[Any]
AnyStrategy = Table | Strategy


def compact(policy: Table, n_actions: int) -> Table:
    """The smaller form of `policy`. A deterministic one takes a byte a state, not 8A."""
    if policy.ndim == 3:
        if policy.max(axis=-1).min() < 1:
            return np.ascontiguousarray(policy)
        policy = policy.argmax(axis=-1)
    return np.ascontiguousarray(policy, dtype=np.min_scalar_type(n_actions))


def expand(strategy: Table, n_actions: int) -> Floats:
    """Probabilities (T, X, A)."""
    if strategy.ndim == 2:
        return one_hot(strategy, n_actions)
    if strategy.dtype == np.float64:
        return strategy
    return strategy / strategy.sum(axis=-1, keepdims=True, dtype=np.float64)


def to_arrays(name: str, strategy: AnyStrategy) -> dict[str, np.ndarray]:
    """A table under `name`, or another strategy's arrays under `name/...`."""
    if not isinstance(strategy, np.ndarray):
        return {f"{name}/{key}": array for key, array in strategy.arrays().items()}
    return {name: strategy}


def from_arrays(name: str, arrays: Mapping[str, np.ndarray]) -> AnyStrategy:
    """The inverse of `to_arrays`."""
    if name in arrays:
        return arrays[name]
    head = f"{name}/"
    return strategy_from_arrays(
        {k.removeprefix(head): a for k, a in arrays.items() if k.startswith(head)}
    )


def all_from_arrays(prefix: str, arrays: Mapping[str, np.ndarray]) -> list[AnyStrategy]:
    """The strategies whose names begin with `prefix`, in the order in which they were stored."""
    names = dict.fromkeys(key.partition("/")[0] for key in arrays)
    return [from_arrays(name, arrays) for name in names if name.startswith(prefix)]
