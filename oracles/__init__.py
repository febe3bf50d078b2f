"""Best responses to a frozen mean field: exact, or by deep reinforcement learning."""

from typing import TYPE_CHECKING, Any

from mfg_envs.core.policy import Mixture, Network, Policy
from mfg_envs.particles.radial import RadialPolicy
from oracles.base import OracleError, Reply, Request, Responder
from oracles.catalog import make_oracle
from oracles.deep.oracle import SB3Oracle

if TYPE_CHECKING:
    from oracles.deep.vec_env import BatchedVecEnv

__all__ = [
    "BatchedVecEnv",
    "Mixture",
    "Network",
    "OracleError",
    "Policy",
    "RadialPolicy",
    "Reply",
    "Request",
    "Responder",
    "SB3Oracle",
    "make_oracle",
]


def __getattr__(name: str) -> Any:
    """`BatchedVecEnv` needs torch, which is slow to load."""
    if name != "BatchedVecEnv":
        raise AttributeError(f"module 'oracles' has no attribute {name!r}")
    from oracles.deep.vec_env import BatchedVecEnv

    return BatchedVecEnv
