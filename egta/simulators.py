"""Simulators by name: where an empirical game's payoffs come from."""

from collections.abc import Callable
from typing import Annotated, Any

from annotated_types import Interval

from egta.empirical.base import EmpiricalGame
from egta.kinds import kind_for
from egta.kinds.base import Pooling
from mfg_envs.games.kinds import AnyCheckedGame
from mfg_envs.inputs import names
from mfg_envs.inputs.checks import validated, warn
from mfg_envs.inputs.limits import MAX_SCENARIOS

MAX_PLAYERS = 10_000_000


class Simulator:
    """Where payoffs come from.

    Attributes:
        planner: whether the planner helps to estimate regret; None leaves it to the kind of game.
    """

    planner: bool | None = None

    def _sizes(self, game: object) -> dict[str, int] | None:
        """The sizes of its samples, if it takes any."""
        return None

    def empirical_game(
        self, rules: AnyCheckedGame, seed: int = 0, pooling: Pooling | None = None
    ) -> EmpiricalGame:
        """An empirical game with no strategies yet. It takes up `pooling` if it can."""
        return kind_for(rules.game).empirical_game(rules, self._sizes(rules.game), seed, pooling)


class ExactSimulator(Simulator):
    """Noiseless payoffs, by the fastest path that is right for the game."""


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

    @validated
    def __init__(
        self,
        *,
        players: Annotated[int, Interval(ge=1, le=MAX_PLAYERS)] | None = None,
        planner: bool | None = None,
        scenarios: Annotated[int, Interval(ge=2, le=MAX_SCENARIOS)] | None = None,
    ) -> None:
        self.planner = planner
        self._given = {"players": players, "scenarios": scenarios}

    def _sizes(self, game: object) -> dict[str, int]:
        defaults = kind_for(game).sampling(game)
        if self._given["scenarios"] and "scenarios" not in defaults:
            warn("simulator.scenarios has no effect, except in a particle game with a shock")
        return {key: size or defaults[key] for key, size in self._given.items() if key in defaults}


SIMULATORS: dict[str, Callable[..., Simulator]] = {
    "exact": ExactSimulator,
    "sampled": SampledSimulator,
}


def make_simulator(name: str, **options: Any) -> Simulator:
    """Build "exact", or "sampled" with its options, for `solve(simulator=...)`."""
    return names.call(SIMULATORS[names.lookup(name, SIMULATORS, "simulator")], options, "simulator")
