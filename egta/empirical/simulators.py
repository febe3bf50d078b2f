"""Simulators by name: where an empirical game's payoffs come from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from egta.defaults import DEFAULTS
from egta.empirical.base import EmpiricalGame
from egta.empirical.coupled import CoupledEmpiricalGame
from egta.empirical.env_games import EnvEmpiricalGame
from egta.empirical.linear import LinearEmpiricalGame
from egta.empirical.particles import ParticleEmpiricalGame
from egta.empirical.sampled import SampledEmpiricalGame
from egta.empirical.stationary import StationaryEmpiricalGame
from egta.empirical.tabular import TabularEmpiricalGame
from egta.scoring.sample_sizes import BATCHES, SampleSizes
from mfg_envs.env_games.rules import CheckedEnvGame
from mfg_envs.games.kinds import AnyCheckedGame
from mfg_envs.inputs import names
from mfg_envs.inputs.checks import InputError, flag, warn, whole
from mfg_envs.inputs.limits import MAX_SCENARIOS
from mfg_envs.particles.rules import CheckedParticleGame
from mfg_envs.tabular.rules import CheckedGame

Pooling = tuple[int, int]  # the most start regions and old columns of a population
MAX_PLAYERS = 10_000_000


def _exact_tabular(rules: CheckedGame, pooling: Pooling | None = None) -> TabularEmpiricalGame:
    if rules.fixed_kernels is None:
        return CoupledEmpiricalGame(rules)
    return LinearEmpiricalGame(rules, *pooling or ())


def _sampled_tabular(
    rules: CheckedGame, seed: int, pooling: Pooling | None, players: int
) -> EmpiricalGame:
    return SampledEmpiricalGame(_exact_tabular(rules), players)


def _sampled_particles(
    rules: CheckedParticleGame, seed: int, pooling: Pooling | None, **sizes: int
) -> EmpiricalGame:
    return ParticleEmpiricalGame(SampleSizes(rules, **sizes), (seed,), retires=pooling is not None)


def _sampled_envs(
    rules: CheckedEnvGame, seed: int, pooling: Pooling | None, players: int
) -> EmpiricalGame:
    return EnvEmpiricalGame(rules, (seed,), pooling is not None, max(players, BATCHES))


# By the kind of game.
_EXACT: dict[str, Callable[..., EmpiricalGame]] = {
    "tabular": _exact_tabular,
    "stationary": lambda rules, pooling: StationaryEmpiricalGame(rules, *pooling or ()),
}
_SAMPLED: dict[str, Callable[..., EmpiricalGame]] = {
    "tabular": _sampled_tabular,
    "particle": _sampled_particles,
    "common-noise": _sampled_particles,
    "env": _sampled_envs,
}


class Simulator(ABC):
    """Where payoffs come from.

    Attributes:
        planner: whether the planner helps to estimate regret; None leaves it to the kind of game.
    """

    planner: bool | None = None

    @abstractmethod
    def empirical_game(
        self, rules: AnyCheckedGame, seed: int = 0, pooling: Pooling | None = None
    ) -> EmpiricalGame:
        """An empirical game with no strategies yet. It takes up `pooling` if it can."""


class ExactSimulator(Simulator):
    """Noiseless payoffs, by the fastest path that is right for the game."""

    def empirical_game(
        self, rules: AnyCheckedGame, seed: int = 0, pooling: Pooling | None = None
    ) -> EmpiricalGame:
        if rules.kind not in _EXACT:
            raise InputError(
                "a particle game or an EnvGame has no exact payoffs: use the simulator sampled"
            )
        return _EXACT[rules.kind](rules, pooling)


class SampledSimulator(Simulator):
    """Payoffs from rollouts.

    Args:
        players: in a tabular game, those of each population's mean field and of each query; 10,000
            by default. In a particle game, those of each strategy; 2,000 by default. In an
            `EnvGame` too, with a default of 24,000 / horizon, or an eighth of that with a
            `before_step`, but from 32 to 1,000.
        planner: in a particle game, whether the planner looks for deviations when regret is
            estimated. It does by default. Without it, the oracle is the only judge of its own work.
            In an `EnvGame`, False leaves out the separate learner that judges the last row.
        scenarios: in a particle game with a `shock`, how many of its paths are simulated; 128 by
            default. In each, a strategy has a 32nd of `players`, and at least 16.
    """

    def __init__(
        self,
        *,
        players: int | None = None,
        planner: bool | None = None,
        scenarios: int | None = None,
    ) -> None:
        self._scenarios = (
            None if scenarios is None else whole(scenarios, "scenarios", 2, MAX_SCENARIOS)
        )
        self.planner = None if planner is None else flag(planner, "planner")
        self._players = None if players is None else whole(players, "players", 1, MAX_PLAYERS)

    def empirical_game(
        self, rules: AnyCheckedGame, seed: int = 0, pooling: Pooling | None = None
    ) -> EmpiricalGame:
        if rules.kind not in _SAMPLED:
            raise InputError(
                "sampled payoffs come from whole episodes, and a stationary game has none: "
                "use the simulator exact"
            )
        defaults = DEFAULTS[rules.kind].sampling(rules.game)
        sizes = {"players": self._players or defaults["players"]}
        if "scenarios" in defaults:
            sizes["scenarios"] = self._scenarios or defaults["scenarios"]
        elif self._scenarios:
            warn("simulator.scenarios has no effect, except in a particle game with a shock")
        return _SAMPLED[rules.kind](rules, seed, pooling, **sizes)


SIMULATORS: dict[str, Callable[..., Simulator]] = {
    "exact": ExactSimulator,
    "sampled": SampledSimulator,
}


def make_simulator(name: str, **options: Any) -> Simulator:
    """Build "exact", or "sampled" with its options, for `solve(simulator=...)`."""
    return names.call(SIMULATORS[names.lookup(name, SIMULATORS, "simulator")], options, "simulator")
