"""The two kinds of game, and what is done to either."""

from __future__ import annotations

from typing import Any

from mfg_envs.inputs.checks import Floats, InputError
from mfg_envs.particles.check import check_particles
from mfg_envs.particles.fingerprint import fingerprint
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


def fingerprint_of(rules: AnyRules, mean_field: Any) -> Floats | None:
    """That of a particle game. A tabular game needs none, since its exact regret shows a change."""
    return fingerprint(rules, mean_field) if isinstance(rules, ParticleRules) else None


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
    if isinstance(rules, ParticleRules):
        check_particles(rules, thorough)
    else:
        check_tables(rules, thorough)
