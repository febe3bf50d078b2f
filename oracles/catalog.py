"""Oracles by name."""

from collections.abc import Callable
from functools import partial
from inspect import Parameter
from typing import Any

from mfg_envs import names
from oracles.base import Responder, checked_oracle
from oracles.deep.hyperparameters import hyperparameter_names
from oracles.deep.oracle import SB3Oracle
from oracles.exact import ExactOracle
from oracles.planner.oracle import PlannerOracle


class _Deep(partial[SB3Oracle]):
    """`SB3Oracle` with one algorithm."""

    def __init__(self, *given: object) -> None:
        library, _, algorithm = self.args[0].partition(":")
        self.__doc__ = f"{algorithm} from {library}, trained in the batched env."

    def further_options(self) -> dict[str, Parameter]:
        return hyperparameter_names(names.load_plugin(self.args[0]))


ORACLES: dict[str, Callable[..., Responder]] = {
    "exact": ExactOracle,
    "planner": PlannerOracle,
    "ppo": _Deep(SB3Oracle, "stable_baselines3:PPO"),
    "dqn": _Deep(SB3Oracle, "stable_baselines3:DQN"),
    "a2c": _Deep(SB3Oracle, "stable_baselines3:A2C"),
    "sac": _Deep(SB3Oracle, "stable_baselines3:SAC"),
    "td3": _Deep(SB3Oracle, "stable_baselines3:TD3"),
    "maskable-ppo": _Deep(SB3Oracle, "sb3_contrib:MaskablePPO"),
    "recurrent-ppo": _Deep(SB3Oracle, "sb3_contrib:RecurrentPPO"),
    "qrdqn": _Deep(SB3Oracle, "sb3_contrib:QRDQN"),
}


def make_oracle(name: str, **options: Any) -> Responder:
    """Build "exact", "planner", a deep oracle, or your own "my_module:MyOracle".

    "exact" is for tabular games, and "planner" for a particle game or an `EnvGame`.

    The deep ones are "ppo", "a2c" and, with an LSTM, "recurrent-ppo";
    for discrete actions "dqn", "qrdqn" and "maskable-ppo"; and for continuous ones "sac" and "td3".
    They take the options of `SB3Oracle`, and any SB3 hyperparameter.
    """
    return checked_oracle(names.call(names.factory_of(name, ORACLES, "oracle"), options, "oracle"))
