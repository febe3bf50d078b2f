"""Limits on size, checked before memory is spent."""

from mfg_envs.inputs.checks import InputError
from mfg_envs.inputs.machine import usable_bytes

MAX_STATES = 4_000_000
MAX_HORIZON = 100_000
MAX_POPULATIONS = 100

# Arrays the size of a policy that are alive at once while a policy is scored and saved.
_WORKING_COPIES = 10
# Building the sparse transitions of a grid peaks at about this much for each state and action.
_TRANSITION_BYTES = 300


def working_bytes(populations: int, horizon: int, states: int, actions: int) -> int:
    """An estimate of the memory needed to evaluate one policy of a game."""
    return states * actions * (8 * _WORKING_COPIES * populations * horizon + _TRANSITION_BYTES)


def require_memory(needed: float, what: str) -> None:
    """Refuse work whose estimate, in bytes, exceeds the machine's memory."""
    if needed > (available := usable_bytes()):
        raise InputError(
            f"{what} needs about {min(needed, 1e30) / 1e9:,.1f} GB of memory, "
            f"and this process may use {available / 1e9:,.1f} GB"
        )
