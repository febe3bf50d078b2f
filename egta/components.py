"""The simulators and loops, by name: where payoffs come from, and what joins the set."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

from annotated_types import Interval

from egta.empirical.base import EmpiricalGame
from egta.kinds import kind_for
from egta.kinds.base import Caps, Sizes
from mfg_envs import names
from mfg_envs.kinds import AnyCheckedGame
from mfg_envs.validation import MAX_SCENARIOS, InputError, brief, validated, warn


def built(given: object, make: Callable[[str], object], kind: Any, what: str) -> Any:
    """Return a component that was given by its name, or as an object of the class `kind`."""
    component = make(given) if isinstance(given, str) else given
    if not isinstance(component, kind):
        raise InputError(f"{what} must be a name or come from make_{what}, not {brief(given)}")
    return component


MAX_PLAYERS = 10_000_000


class Simulator:
    """Where payoffs come from.

    Attributes:
        planner: whether the planner helps to estimate regret; None leaves it to the kind of game.
    """

    planner: bool | None = None

    def _sizes(self, game: object) -> Sizes:
        """The sizes of its samples, if it takes any."""
        return None

    def empirical_game(
        self, game: AnyCheckedGame, seed: int = 0, caps: Caps = None
    ) -> EmpiricalGame:
        """An empirical game with no strategies yet. It takes up `caps` if it can."""
        sizes = self._sizes(game.definition)
        return kind_for(game.definition).empirical_game(game, sizes, seed, caps)


class ExactSimulator(Simulator):
    """Noiseless payoffs, by the fastest path that is right for the game."""


@validated
@dataclass(kw_only=True, eq=False)
class SampledSimulator(Simulator):
    """Payoffs from rollouts.

    Args:
        players: in a tabular game, those of each population's mean field and of each query; 10,000
            by default. In a particle game, those of each strategy; 2,000 by default. In an
            `EnvGame` too, with a default of 24,000 / horizon, or an eighth of that with a
            `before_step`, but from 32 to 1,000.
        planner: in a particle game, whether the planner looks for deviations when regret is
            estimated. It does by default. Without it, the oracle is the only judge of its own work.
            In an `EnvGame` it does too, and False also leaves out the learner that is its second.
        scenarios: in a particle game with a `shock`, how many of its paths are simulated; 128 by
            default. In each, a strategy has a 32nd of `players`, and at least 16.
    """

    players: Annotated[int, Interval(ge=1, le=MAX_PLAYERS)] | None = None
    planner: bool | None = None
    scenarios: Annotated[int, Interval(ge=2, le=MAX_SCENARIOS)] | None = None

    def _sizes(self, game: object) -> dict[str, int]:
        defaults = kind_for(game).sampling(game)
        if self.scenarios and "scenarios" not in defaults:
            warn("simulator.scenarios has no effect, except in a particle game with a shock")
        return {key: vars(self)[key] or size for key, size in defaults.items() if key != "planner"}


SIMULATORS: dict[str, Callable[..., Simulator]] = {
    "exact": ExactSimulator,
    "sampled": SampledSimulator,
}


def make_simulator(name: str, **options: Any) -> Simulator:
    """Build "exact", or "sampled" with its options, for `solve(simulator=...)`."""
    return names.call(SIMULATORS[names.lookup(name, SIMULATORS, "simulator")], options, "simulator")


@validated
@dataclass(kw_only=True, eq=False)
class Loop:
    """Also adds stochastic policies, and a mixture for each group of starts, where supported.

    Args:
        soft: beside each best response, add soft strategies: steps of mirror descent from the
            population's current policy, along the oracle's preferences.
        regions: the most start regions of a population, each with a mixture of its own.
        columns: the most old strategies that keep a weight of their own; the rest are merged.
    """

    soft: bool = True
    regions: Annotated[int, Interval(ge=1, le=10_000)] = 25
    columns: Annotated[int, Interval(ge=2, le=10**9)] = 24
    label = "auto"


class PaperLoop(Loop):
    """Standard PSRO: each iteration adds one best response to the meta-solver's output."""

    label = "paper"

    def __init__(self) -> None:
        super().__init__(soft=False, regions=1)


LOOPS: dict[str, Callable[..., Loop]] = {"auto": Loop, "paper": PaperLoop}


def make_loop(name: str, **options: Any) -> Loop:
    """Build "paper", or "auto" with its options, for `solve(loop=...)`."""
    return names.call(LOOPS[names.lookup(name, LOOPS, "loop")], options, "loop")
