"""Simulators by name: where an empirical game's payoffs come from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from egta.empirical.base import EmpiricalGame
from egta.empirical.coupled import CoupledEmpiricalGame
from egta.empirical.linear import OccupancyGame, StateGame
from egta.empirical.particles import ParticleEmpiricalGame
from egta.empirical.pricing import pricing_of
from egta.empirical.regional import RegionalGame
from egta.empirical.sampled import SampledEmpiricalGame
from egta.empirical.tabular import TabularEmpiricalGame
from mfg_envs.games.kinds import AnyRules
from mfg_envs.inputs import names
from mfg_envs.inputs.checks import InputError, whole
from mfg_envs.inputs.limits import require_memory
from mfg_envs.particles.rules import ParticleRules

Pooling = tuple[int, int]  # the most start regions and old columns of a population

MAX_PLAYERS = 10_000_000
TABULAR_PLAYERS, PARTICLE_PLAYERS = 10_000, 2000


class Simulator(ABC):
    """Where payoffs come from."""

    @abstractmethod
    def empirical_game(
        self, rules: AnyRules, seed: int = 0, pooling: Pooling | None = None
    ) -> EmpiricalGame:
        """An empirical game with no strategies yet. It takes up `pooling` if it can."""


class ExactSimulator(Simulator):
    """Noiseless payoffs, by the fastest path that is right for the game."""

    def empirical_game(
        self, rules: AnyRules, seed: int = 0, pooling: Pooling | None = None
    ) -> TabularEmpiricalGame:
        if isinstance(rules, ParticleRules):
            raise InputError("a particle game has no exact payoffs: use the simulator sampled")
        if rules.fixed_kernels is None:
            return CoupledEmpiricalGame(rules)
        pricing = pricing_of(rules)
        if pooling is not None:
            return RegionalGame(pricing, *pooling)
        return OccupancyGame(pricing) if rules.parts is None else StateGame(pricing)


class SampledSimulator(Simulator):
    """Payoffs from rollouts.

    Args:
        players: in a tabular game, those of each population's crowd and of each query; 10,000 by
            default. In a particle game, those of each strategy; 2,000 by default.
    """

    def __init__(self, *, players: int | None = None) -> None:
        self._players = None if players is None else whole(players, "players", 1, MAX_PLAYERS)

    def empirical_game(
        self, rules: AnyRules, seed: int = 0, pooling: Pooling | None = None
    ) -> EmpiricalGame:
        if isinstance(rules, ParticleRules):
            players = self._players or PARTICLE_PLAYERS
            require_memory(players * rules.player_bytes(episodes=True), f"{players:,} players")
            return ParticleEmpiricalGame(rules, players, (seed,))
        return SampledEmpiricalGame(
            ExactSimulator().empirical_game(rules), self._players or TABULAR_PLAYERS
        )


SIMULATORS: dict[str, Callable[..., Simulator]] = {
    "exact": ExactSimulator,
    "sampled": SampledSimulator,
}


def make_simulator(name: str, **options: Any) -> Simulator:
    """Build "exact", or "sampled" with its option `players`, for `solve(simulator=...)`."""
    factory = SIMULATORS[names.lookup(name, SIMULATORS, "simulator")]
    simulator: Simulator = names.call(factory, options, "simulator")
    return simulator
