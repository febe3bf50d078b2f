"""Soft strategies: stochastic policies that join the set beside a greedy best response.

In a tabular game each is one step of mirror descent from the population's current policy, with the
oracle's preferences in the place of Q-values. In a particle game it is a Boltzmann policy.
"""

from collections.abc import Iterator

import numpy as np

from egta.empirical.strategy import Table
from mfg_envs.inputs.checks import Floats, InputError, floats
from mfg_envs.particles.frozen import FrozenParticleGame
from mfg_envs.particles.network import Network
from mfg_envs.particles.strategy import Strategy
from mfg_envs.tabular.game import Mask

# For preferences of standard deviation 1. Both steps join, and the meta-solver chooses.
STEP_SIZES = (0.5, 2.0)
MAX_TABLES = 8
_LARGE = 2**18  # entries, above which a soft strategy is kept in float32


def checked_preferences(
    given: object, shape: tuple[int, ...], allowed: Mask | None
) -> list[Floats]:
    """A `Reply`'s preferences as a list of tables (T, X, A)."""
    if given is None:
        return []
    tables = floats(given, "its preferences")
    tables = tables[None] if tables.shape == shape else tables
    if tables.shape[1:] != shape or len(tables) > MAX_TABLES:
        raise InputError(
            f"its preferences have shape {tables.shape}; expected {shape}, "
            f"or up to {MAX_TABLES} of those"
        )
    tables = tables if allowed is None else np.where(allowed, tables, 0)
    if not np.isfinite(tables).all():
        raise InputError("its preferences have a NaN or infinity")
    return list(tables)


def soft_strategies(
    policy: Floats, states: Floats, preferences: Floats, allowed: Mask | None
) -> Iterator[Table]:
    """softmax(log policy + step size * advantages), for each step size.

    The advantages are the preferences less their mean in each state, scaled to standard deviation 1
    under the distributions `states` (T, X). There is none if no action is preferred to another.
    """
    # With the action axis first, sums and maxima run along whole rows of memory.
    policy = np.ascontiguousarray(policy.swapaxes(1, 2))
    usable = np.ones((1, policy.shape[1], 1)) if allowed is None else allowed.swapaxes(1, 2)
    counts = usable.sum(axis=1, keepdims=True)
    advantages = np.ascontiguousarray(preferences.swapaxes(1, 2)) * usable
    advantages /= np.abs(advantages).max() or 1
    advantages = (advantages - advantages.sum(axis=1, keepdims=True) / counts) * usable
    std = np.sqrt((states[:, None] * advantages**2 / counts).sum() / len(states))
    if std < 1e-14:
        return
    # Measured from the best action that is played at all, so that one probability stays positive.
    advantages = np.where(policy > 0, advantages / std, -np.inf)
    advantages -= advantages.max(axis=1, keepdims=True)
    for step_size in STEP_SIZES:
        soft = policy * np.exp(step_size * advantages)
        soft /= soft.sum(axis=1, keepdims=True)
        dtype = np.float32 if soft.size > _LARGE else np.float64
        yield np.ascontiguousarray(soft.swapaxes(1, 2), dtype)


def soft_networks(
    response: Strategy, frozen: FrozenParticleGame, population: int
) -> Iterator[Network]:
    """With discrete actions: the softmax of a network's outputs, scaled to standard deviation 1."""
    rules = frozen.rules
    if not rules.is_discrete or not isinstance(response, Network) or not response.layers:
        return
    observations, _ = frozen.sample(population, 1000)
    outputs = response(np.concatenate(observations[:-1]))
    std = np.sqrt(np.mean([part.var(axis=1) for part in rules.parts(outputs)]))
    if std >= 1e-20:
        yield response.softmax(std)
