"""Simulators by name: where an empirical game's payoffs come from."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from egta.empirical.base import EmpiricalGame
from egta.empirical.coupled import CoupledGame
from egta.empirical.linear import OccupancyGame, StateGame
from egta.empirical.sampled import SampledGame
from mfg_envs.inputs import names
from mfg_envs.inputs.checks import whole
from mfg_envs.tabular.rules import Rules

MAX_PLAYERS = 10_000_000


class Simulator(ABC):
    """Where payoffs come from."""

    @abstractmethod
    def empirical_game(self, rules: Rules) -> EmpiricalGame:
        """An empirical game with no strategies yet."""


class ExactSimulator(Simulator):
    """Noiseless payoffs, by the fastest path that is right for the game."""

    def empirical_game(self, rules: Rules) -> EmpiricalGame:
        if rules.fixed_kernels is None:
            return CoupledGame(rules)
        return OccupancyGame(rules) if rules.parts is None else StateGame(rules, rules.parts)


class SampledSimulator(Simulator):
    """Payoffs from rollouts: `players` for each population's crowd, and as many for each query."""

    def __init__(self, *, players: int = 10_000) -> None:
        self._players = whole(players, "players", 1, MAX_PLAYERS)

    def empirical_game(self, rules: Rules) -> EmpiricalGame:
        return SampledGame(ExactSimulator().empirical_game(rules), self._players)


SIMULATORS: dict[str, Callable[..., Simulator]] = {
    "exact": ExactSimulator,
    "sampled": SampledSimulator,
}


def make_simulator(name: str, **options: Any) -> Simulator:
    """Build "exact", or "sampled" with its option `players`, for `solve(simulator=...)`."""
    factory = SIMULATORS[names.lookup(name, SIMULATORS, "simulator")]
    simulator: Simulator = names.call(factory, options, "simulator")
    return simulator
