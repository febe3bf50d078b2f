"""The oracle "planner"."""

from dataclasses import dataclass, field
from typing import Any

from mfg_envs.games.kinds import AnyGame, rules_of
from mfg_envs.inputs.checks import InputError, whole
from mfg_envs.inputs.limits import require_room
from mfg_envs.particles.frozen_scenarios import FROZEN
from mfg_envs.particles.radial import RadialPolicy
from mfg_envs.particles.rules import CheckedParticleGame
from oracles.planner.search import LEAST_STATES, Search
from oracles.protocol import Reply


@dataclass(frozen=True)
class PlannerReply(Reply):
    """With soft strategies, which are short steps from the population's own policy."""

    soft: list[RadialPolicy] = field(default_factory=list, repr=False)


def _particle_rules(game: AnyGame) -> CheckedParticleGame:
    rules = rules_of(game)
    if not isinstance(rules, CheckedParticleGame):
        raise InputError(
            "the planner needs a particle game: for a tabular one, use the oracle exact"
        )
    return rules


class PlannerOracle:
    """Approximate dynamic programming, with the `start`, `reward` and `move` of a particle game.

    Args:
        states: how many states are sampled at each time step, rounded down to a power of two. More
            give a more accurate best response, and take longer.
    """

    label = "planner"

    def __init__(self, *, states: int = 4096) -> None:
        self.states = whole(states, "states", LEAST_STATES, 2**24)

    def hyperparameters_for(self, game: AnyGame) -> None:
        """It has none, but refuses a game that it cannot solve."""
        self.require_room(_particle_rules(game))

    def require_room(self, rules: CheckedParticleGame) -> float:
        """Refuse a search that cannot fit in memory, and else return its size in bytes."""
        entries = rules.entries(self.states) + 200 * self.states
        return require_room(entries, f"a planner of {self.states:,} states")

    def best_response(
        self, game: AnyGame, mean_field: Any, population: int = 0, seed: int = 0
    ) -> Reply:
        rules = _particle_rules(game)
        population = whole(population, "population", 0, rules.n_populations - 1)
        self.require_room(rules)
        frozen = FROZEN[rules.kind].checked(rules, mean_field)
        search = Search(frozen, population, whole(seed, "seed", 0), self.states)
        soft = search.soft_strategies()
        return PlannerReply(search.best_response(soft[-1:]), search.steps, soft=soft)
