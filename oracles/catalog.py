"""Oracles by name."""

from collections.abc import Callable
from functools import partial
from typing import Any

from mfg_envs.inputs import names
from mfg_envs.inputs.checks import InputError
from oracles.deep.sb3 import SB3Oracle
from oracles.exact import ExactOracle
from oracles.protocol import Oracle

ORACLES: dict[str, Callable[..., Oracle]] = {
    "exact": ExactOracle,
    "ppo": partial(SB3Oracle, "stable_baselines3:PPO"),
    "dqn": partial(SB3Oracle, "stable_baselines3:DQN"),
}


def oracle_factory(name: str) -> Callable[..., Oracle]:
    """The class behind a built-in name or `my_module:MyOracle`."""
    if names.is_plugin(name):
        return names.load_plugin(name)
    return ORACLES[names.lookup(name, ORACLES, "oracle")]


def make_oracle(name: str, **options: Any) -> Oracle:
    """Build "exact", "ppo", "dqn", or your own "my_module:MyOracle".

    "ppo" and "dqn" take the options of `SB3Oracle`, and any SB3 hyperparameter.
    """
    oracle = names.call(oracle_factory(name), options, "oracle")
    if not isinstance(oracle, Oracle):
        raise InputError(f"{name} is no oracle: it has no best_response method")
    return oracle
