"""The kinds of game. Each layer above has a table of what it does for each kind's name."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from mfg_envs.inputs.checks import InputError
from mfg_envs.particles.check import check_particles
from mfg_envs.particles.game import ParticleGame
from mfg_envs.particles.rules import ParticleRules
from mfg_envs.tabular.check import check_tables
from mfg_envs.tabular.game import Game
from mfg_envs.tabular.rules import Rules

AnyGame = Game | ParticleGame
AnyRules = Rules | ParticleRules
_RULES: dict[str, Callable[[Any], AnyRules]] = {"tabular": Rules, "particle": ParticleRules}
_CHECKS: dict[str, Callable[[Any, bool], None]] = {
    "tabular": check_tables,
    "particle": check_particles,
}


def kind_of(game: object) -> str:
    """The kind of a game or of a game class. What is no game is refused later, as a tabular one."""
    game_class = game if isinstance(game, type) else type(game)
    return "particle" if issubclass(game_class, ParticleGame) else "tabular"


def rules_of(game: AnyGame) -> AnyRules:
    """The game as it is now."""
    return _RULES[kind_of(game)](game)


def tabular_rules(game: AnyGame, what: str, instead: str) -> Rules:
    """The same for `what`, which needs tables; else an error that says what to do `instead`."""
    rules = rules_of(game)
    if not isinstance(rules, Rules):
        raise InputError(f"{what} needs a tabular game, and this one is a simulator: {instead}")
    return rules


def check_game(game: AnyGame) -> None:
    """Play `game` through under several policies, and raise a `ValueError` at any fault.

    In a tabular game the error names the time, state and action of a bad row, shape or NaN.

    In a particle game it names the method, time and population of a bad shape, a NaN, a state
    outside its space, a changed input, randomness not drawn from `rng`, a row that depends on the
    rest of its batch, or a random number that all players share. It warns if `move` loses common
    random numbers.
    """
    check_rules(rules_of(game), thorough=True)


def check_rules(rules: AnyRules, thorough: bool) -> None:
    """Unless `thorough`, look only for the mistakes that no later call of the game would show."""
    _CHECKS[rules.kind](rules, thorough)
