"""The two kinds of game, and what is done to either."""

from mfg_envs.inputs.checks import InputError
from mfg_envs.particles.check import check_particles
from mfg_envs.particles.game import ParticleGame
from mfg_envs.particles.rules import ParticleRules
from mfg_envs.tabular.check import check_tables
from mfg_envs.tabular.game import Game
from mfg_envs.tabular.rules import Rules

AnyGame = Game | ParticleGame
AnyRules = Rules | ParticleRules


def rules_of(game: AnyGame) -> AnyRules:
    """The game as it is now."""
    return ParticleRules(game) if isinstance(game, ParticleGame) else Rules(game)


def tabular_rules(game: AnyGame, what: str, instead: str) -> Rules:
    """The same for `what`, which needs tables; else an error that says what to do `instead`."""
    if isinstance(game, ParticleGame):
        raise InputError(f"{what} needs a tabular game, and this one is a simulator: {instead}")
    return Rules(game)


def check_game(game: AnyGame) -> None:
    """Play `game` through under several policies, and raise a `ValueError` at any fault.

    In a tabular game it names the time, state and action of a bad row, shape or NaN. In a particle
    game it names the method, time and population of a bad shape, a NaN, a state outside its space,
    a changed input, or randomness not drawn from `rng`. All but the last guard later calls too.
    """
    rules = rules_of(game)
    if isinstance(rules, ParticleRules):
        check_particles(rules)
    else:
        check_tables(rules)
