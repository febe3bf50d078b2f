"""Limits on size, checked before memory is spent."""

from mfg_envs.inputs.checks import InputError
from mfg_envs.inputs.machine import usable_bytes

MAX_STATES = 4_000_000
MAX_HORIZON = 100_000
MAX_POPULATIONS = 100
MAX_SCENARIOS = 100_000

# The bytes for each entry of a policy or a rollout: for the copies that are alive while it is
# scored and saved, and for each strategy that an empirical game keeps.
_WORKING_BYTES = 80
_STRATEGY_BYTES = 4


def require_room(entries: int, what: str, strategies: int = 0, more_bytes: float = 0) -> float:
    """Estimate a game's memory from the `entries` of its policy or rollout, and return the bytes.

    The estimate is coarse. Its purpose is to refuse at once a game that is far too large.
    """
    needed = entries * (_WORKING_BYTES + _STRATEGY_BYTES * strategies) + more_bytes
    require_memory(needed, what)
    return needed


def require_memory(needed: float, what: str) -> None:
    """Refuse work whose estimate, in bytes, exceeds the machine's memory."""
    available = usable_bytes()
    if needed > available:
        raise InputError(
            f"{what} needs about {min(needed, 1e30) / 1e9:,.1f} GB of memory, "
            f"and this process may use {available / 1e9:,.1f} GB"
        )


def is_infinite(horizon: object) -> bool:
    """Return whether `horizon` is infinity, as a number or as text."""
    return isinstance(horizon, float | str) and str(horizon).strip().lower() in ("inf", "infinity")
