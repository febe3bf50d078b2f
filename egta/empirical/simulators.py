"""Simulators by name: where an empirical game's payoffs come from."""

from collections.abc import Callable
from typing import Any

from egta.empirical.base import EmpiricalGame
from egta.empirical.coupled import CoupledGame
from egta.empirical.linear import OccupancyGame, StateGame
from egta.empirical.sampled import SampledGame
from mfg_envs import Game
from mfg_envs.inputs import names
from mfg_envs.inputs.checks import whole
from mfg_envs.tabular.grid_game import GridGame

MAX_PLAYERS = 10_000_000


class ExactSimulator:
    """Noiseless payoffs, by the fastest path that is right for the game."""

    def empirical_game(self, game: Game) -> EmpiricalGame:
        """An empirical game with no strategies yet."""
        if isinstance(game, GridGame):
            return StateGame(game)
        return CoupledGame(game) if game._mfg.fixed_kernels is None else OccupancyGame(game)


class SampledSimulator(ExactSimulator):
    """Payoffs from rollouts: `players` for each population's crowd, and as many for each query."""

    def __init__(self, *, players: int = 10_000) -> None:
        self._players = whole(players, "players", 1, MAX_PLAYERS)

    def empirical_game(self, game: Game) -> EmpiricalGame:
        return SampledGame(super().empirical_game(game), self._players)


SIMULATORS: dict[str, Callable[..., ExactSimulator]] = {
    "exact": ExactSimulator,
    "sampled": SampledSimulator,
}


def make_simulator(name: str, **options: Any) -> ExactSimulator:
    """Build "exact", or "sampled" with its option `players`, for `solve(simulator=...)`."""
    factory = SIMULATORS[names.lookup(name, SIMULATORS, "simulator")]
    simulator: ExactSimulator = names.call(factory, options, "simulator")
    return simulator
