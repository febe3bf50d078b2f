"""The oracle `planner`: dynamic programming with a game's simulator, or with a model of its env."""

from dataclasses import dataclass
from typing import Annotated

from annotated_types import Interval

from mfg_envs.env_games.frozen import FrozenEnvGame
from mfg_envs.env_games.players import CheckedEnvGame
from mfg_envs.kinds import AnyGame, read_game
from mfg_envs.particles.checked import CheckedParticleGame
from mfg_envs.particles.frozen import FrozenParticleGame
from mfg_envs.validation import InputError, require_room, validated, whole
from oracles.base import Reply, Request, Responder
from oracles.learned.exploration import USUAL_STEPS, learned_model
from oracles.learned.game import ModelledGame, plan
from oracles.learned.model import require_model
from oracles.planner.search import LEAST_STATES, Search


def _read_simulator(game: AnyGame) -> CheckedParticleGame | CheckedEnvGame:
    checked = read_game(game)
    if not isinstance(checked, CheckedParticleGame | CheckedEnvGame):
        raise InputError(
            "the planner needs a particle game or an EnvGame: for a table, use the oracle exact"
        )
    return checked


@validated
@dataclass(kw_only=True, eq=False)
class PlannerOracle(Responder):
    """Dynamic programming on a particle game's own functions, or on a model learned of an env.

    Its further strategies are soft ones: short steps from the population's own policy.

    Args:
        states: In a particle game, how many are sampled at each time step, rounded down to a power
            of two. In an `EnvGame`, the number of clusters, if observations are real-valued. More
            give a more accurate best response, and take longer.
    """

    states: Annotated[int, Interval(ge=LEAST_STATES, le=2**24)] = 4096
    label = "planner"
    is_model_based = True

    def working_bytes(self, game: AnyGame) -> float:
        """Refuse a game that it cannot solve in memory, and else return an estimate in bytes."""
        checked = _read_simulator(game)
        if isinstance(checked, CheckedEnvGame):
            require_model(checked)
            return 0
        entries = checked.entries(self.states) + 200 * self.states
        return require_room(entries, f"a planner of {self.states:,} states")

    def hyperparameters_for(self, game: AnyGame) -> dict[str, int]:
        """Return the number of states, if the game suits the planner."""
        self.working_bytes(game)
        return {"states": self.states}

    def respond(self, request: Request) -> Reply:
        hyperparameters = self.hyperparameters_for(request.game)
        frozen = request.frozen
        game = _read_simulator(request.game)
        population = whole(request.population, "population", 0, game.n_populations - 1)
        if isinstance(frozen, ModelledGame):
            mixture = frozen.mixtures[population] if request.wants_self_play else None
            best, *soft = plan(frozen.models[population], frozen.crowd, mixture)
            return Reply(best, strategies=soft, hyperparameters=hyperparameters)
        if isinstance(game, CheckedEnvGame):  # outside a run, it has no steps but its own
            crowd = FrozenEnvGame(game, request.mean_field).crowd
            model = learned_model(game, population, USUAL_STEPS, request.seed, self.states)
            return Reply(plan(model, crowd)[0], model.store.size, hyperparameters=hyperparameters)
        if not isinstance(frozen, FrozenParticleGame):
            frozen = FrozenParticleGame.checked(game, request.mean_field)
        search = Search(frozen, population, request.seed, self.states, thorough=False)
        steps = [strategy.in_game(frozen.game) for strategy in search.soft_strategies()]
        best = search.best_response(steps[-1:]).in_game(frozen.game)
        return Reply(best, search.steps, strategies=steps, hyperparameters=hyperparameters)
