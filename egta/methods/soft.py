"""Soft strategies: the crowd's own policy, tilted by how good an oracle finds each action."""

from collections.abc import Iterator

import numpy as np

from egta.empirical.strategy import Table
from mfg_envs.inputs.checks import Floats, InputError, floats
from mfg_envs.tabular.game import Mask

# In units of the preferences' deviation. The meta-solver chooses between them.
TILTS = (0.5, 2.0)
MAX_TABLES = 8
TYPICAL_COUNT = 3 * len(TILTS)  # the built-in oracles give up to three tables
_LARGE = 2**18  # entries, above which a soft strategy is kept in float32


def soft_bytes(entries: int) -> int:
    """The bytes for each entry of a soft strategy that has this many."""
    return 4 if entries > _LARGE else 8


def checked_preferences(
    given: object, shape: tuple[int, ...], allowed: Mask | None
) -> list[Floats]:
    """A reply's preferences as a list of tables (T, X, A)."""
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
    """softmax(log policy + tilt * preferences), for each tilt.

    The preferences are centred in each state, and scaled to deviation 1 over the crowd's `states`
    (T, X). There are none if no action is preferred to another.
    """
    # With the action axis first, sums and maxima run along whole rows.
    policy, liking = (np.ascontiguousarray(table.swapaxes(1, 2)) for table in (policy, preferences))
    usable = np.ones((1, liking.shape[1], 1)) if allowed is None else allowed.swapaxes(1, 2)
    counts = usable.sum(axis=1, keepdims=True)
    liking = liking * usable
    liking /= np.abs(liking).max() or 1
    liking = (liking - liking.sum(axis=1, keepdims=True) / counts) * usable
    deviation = np.sqrt((states[:, None] * liking**2 / counts).sum() / len(states))
    if deviation < 1e-14:
        return
    # Measured from the best action that is played at all, so that one odds stays above zero.
    liking = np.where(policy > 0, liking / deviation, -np.inf)
    liking -= liking.max(axis=1, keepdims=True)
    for tilt in TILTS:
        odds = policy * np.exp(tilt * liking)
        odds /= odds.sum(axis=1, keepdims=True)
        yield np.ascontiguousarray(odds.swapaxes(1, 2), f"f{soft_bytes(odds.size)}")
