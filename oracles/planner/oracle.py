"""The oracle "planner"."""

from typing import Annotated

from annotated_types import Interval

from mfg_envs.games.kinds import AnyGame, rules_of
from mfg_envs.inputs.checks import InputError, validated, whole
from mfg_envs.inputs.limits import require_room
from mfg_envs.particles.frozen import FrozenParticleGame
from mfg_envs.particles.rules import CheckedParticleGame
from oracles.planner.search import LEAST_STATES, Search
from oracles.protocol import Reply, Request, Responder


def _particle_rules(game: AnyGame) -> CheckedParticleGame:
    rules = rules_of(game)
    if not isinstance(rules, CheckedParticleGame):
        raise InputError(
            "the planner needs a particle game: for a tabular one, use the oracle exact, and for "
            "an EnvGame, whose envs cannot be set to a state, use ppo"
        )
    return rules


class PlannerOracle(Responder):
    """Approximate dynamic programming, with the `start`, `reward` and `move` of a particle game.

    Its further strategies are soft ones: short steps from the population's own policy.

    Args:
        states: how many states are sampled at each time step, rounded down to a power of two. More
            give a more accurate best response, and take longer.
    """

    label = "planner"
    is_model_based = True

    @validated
    def __init__(
        self, *, states: Annotated[int, Interval(ge=LEAST_STATES, le=2**24)] = 4096
    ) -> None:
        self.states = states

    def working_bytes(self, game: AnyGame) -> float:
        """Refuse a game that it cannot solve in memory, and else return an estimate in bytes."""
        entries = _particle_rules(game).entries(self.states) + 200 * self.states
        return require_room(entries, f"a planner of {self.states:,} states")

    def hyperparameters_for(self, game: AnyGame) -> dict[str, int]:
        """Return the number of states, if the game suits the planner."""
        self.working_bytes(game)
        return {"states": self.states}

    def respond(self, request: Request) -> Reply:
        hyperparameters = self.hyperparameters_for(request.game)
        frozen = request.frozen
        if not isinstance(frozen, FrozenParticleGame):
            frozen = FrozenParticleGame.checked(_particle_rules(request.game), request.mean_field)
        rules = frozen.rules
        population = whole(request.population, "population", 0, rules.n_populations - 1)
        search = Search(frozen, population, request.seed, self.states)
        soft = [strategy.in_game(rules) for strategy in search.soft_strategies()]
        best = search.best_response(soft[-1:]).in_game(rules)
        return Reply(best, search.steps, strategies=soft, hyperparameters=hyperparameters)
