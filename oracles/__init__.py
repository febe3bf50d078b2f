"""Best responses to a frozen mean field: exact, or by deep reinforcement learning."""

from oracles.catalog import make_oracle
from oracles.protocol import Oracle, OracleError, Reply
from oracles.sb3 import SB3Oracle

__all__ = ["Oracle", "OracleError", "Reply", "SB3Oracle", "make_oracle"]
