"""The defaults that depend on the kind of game. `solve`, `train` and the commands all use these."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from mfg_envs.env_games.game import EnvGame
from mfg_envs.inputs.declared import declared

USUAL_ITERATIONS = 20
_PARTICLE_SAMPLING = {"players": 2000, "planner": True}
_STRATEGY_STEPS = 24_000  # the most that playing one strategy takes in an EnvGame


@dataclass(frozen=True)
class Defaults:
    """The defaults in one kind of game.

    Attributes:
        oracle, simulator: The names of those that are used unless others are given.
        sampling: Gives the options of the simulator "sampled" for a game.
        inertia: That of the meta-solver.
        least_steps: The least budget of a best response, for an oracle with `steps="auto"`.
        useful_weight: Such a budget grows if the newest strategies get less than this weight.
        adaptive_iterations: The number of iterations with such a budget.
        has_policy_tables: Whether policies can be averaged, as in fictitious play.
        unused: The options, as dotted keys, that have no effect.
    """

    oracle: str
    simulator: str
    sampling: Callable[[Any], Mapping[str, int]]
    inertia: float
    least_steps: int
    useful_weight: float
    adaptive_iterations: int
    has_policy_tables: bool
    unused: tuple[str, ...]

    def iterations(self, steps: object) -> int:
        """Return the number of EGTA iterations, given the oracle's option `steps`."""
        return self.adaptive_iterations if str(steps).lower() == "auto" else USUAL_ITERATIONS


def _env_sampling(game: EnvGame) -> dict[str, int]:
    """With a `before_step`, every query plays all strategies again, so each has fewer players."""
    steps = _STRATEGY_STEPS // (8 if declared(game, "before_step") else 1)
    return {"players": min(max(steps // game.horizon, 32), 1000)}


TABULAR = Defaults(
    oracle="exact",
    simulator="exact",
    sampling=lambda game: {"players": 10_000, "planner": False},
    inertia=0.35,
    least_steps=0,
    useful_weight=0.08,
    adaptive_iterations=36,
    has_policy_tables=True,
    unused=("simulator.planner",),
)
PARTICLE = Defaults(
    oracle="ppo",
    simulator="sampled",
    sampling=lambda game: _PARTICLE_SAMPLING,
    inertia=0.0,  # any more would keep poor strategies in the result
    least_steps=150_000,  # with fewer, the rest of an iteration would take most of the time
    useful_weight=0.0,  # so the budget stays as it is
    adaptive_iterations=15,
    has_policy_tables=False,
    unused=("oracle.observation", "oracle.follow_crowd", "loop.accurate"),
)
DEFAULTS = {
    "tabular": TABULAR,
    "stationary": replace(TABULAR, sampling=lambda game: {}),
    "particle": PARTICLE,
    "common-noise": replace(
        PARTICLE, sampling=lambda game: _PARTICLE_SAMPLING | {"scenarios": 128}
    ),
    "env": replace(PARTICLE, sampling=_env_sampling, least_steps=100_000),
}
