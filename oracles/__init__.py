"""Best responses to a frozen mean field: exact, or by deep reinforcement learning."""

from oracles.catalog import make_oracle
from oracles.deep.sb3 import SB3Oracle
from oracles.protocol import Oracle, OracleError, Reply

__all__ = ["Oracle", "OracleError", "Reply", "SB3Oracle", "make_oracle"]
