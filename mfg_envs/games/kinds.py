"""The kinds of game. Other modules dispatch on their names.

A tabular game is "tabular", or "stationary" if it has no horizon.
A particle game is "particle", or "common-noise" if it has a shock.
An `EnvGame` is "env".
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from mfg_envs.env_games.check import check_env_game
from mfg_envs.env_games.game import EnvGame
from mfg_envs.env_games.rules import CheckedEnvGame
from mfg_envs.inputs.checks import InputError
from mfg_envs.inputs.declared import declared
from mfg_envs.inputs.limits import is_infinite
from mfg_envs.particles.check import check_particles
from mfg_envs.particles.game import ParticleGame
from mfg_envs.particles.rules import CheckedParticleGame
from mfg_envs.particles.shocks import CheckedShockGame
from mfg_envs.tabular.check import check_tables
from mfg_envs.tabular.game import Game
from mfg_envs.tabular.rules import CheckedGame
from mfg_envs.tabular.stationary import CheckedStationaryGame

AnyGame = Game | ParticleGame | EnvGame
AnyCheckedGame = CheckedGame | CheckedParticleGame | CheckedEnvGame
_RULES: dict[str, Callable[[Any], AnyCheckedGame]] = {
    "tabular": CheckedGame,
    "stationary": CheckedStationaryGame,
    "particle": CheckedParticleGame,
    "common-noise": CheckedShockGame,
    "env": CheckedEnvGame,
}
_CHECKS: dict[str, Callable[[Any, bool, int], None]] = {
    "tabular": check_tables,
    "stationary": check_tables,
    "particle": check_particles,
    "common-noise": check_particles,
    "env": check_env_game,
}
_CHECKED_PLAYERS = 2048


def kind_of(game: object) -> str:
    """Return the kind of a game or game class. Anything else is "tabular", and refused later."""
    if isinstance(game, EnvGame):
        return "env"
    if isinstance(game, ParticleGame):
        return "common-noise" if declared(game, "shock") else "particle"
    if isinstance(game, Game) and is_infinite(getattr(game, "horizon", None)):
        return "stationary"
    return "particle" if isinstance(game, type) and issubclass(game, ParticleGame) else "tabular"


def rules_of(game: AnyGame) -> AnyCheckedGame:
    """Read and check the game as it is now."""
    return _RULES[kind_of(game)](game)


def tabular_rules(game: AnyGame, what: str, instead: str) -> CheckedGame:
    """Return the rules of a tabular game. Otherwise, say that `what` needs one, and `instead`."""
    rules = rules_of(game)
    if not isinstance(rules, CheckedGame):
        raise InputError(f"{what} needs a tabular game, and this one is a simulator: {instead}")
    return rules


def finite_rules(game: AnyGame, what: str, instead: str) -> CheckedGame:
    """The same, for something that also needs a finite horizon."""
    rules = tabular_rules(game, what, instead)
    if rules.kind == "stationary":
        raise InputError(f"{what} works step by step up to a horizon, and this game has none")
    return rules


def check_game(game: AnyGame) -> None:
    """Play a game through under several policies, and raise an error at the first fault.

    In a tabular game, the error names the time, state and action of a bad transition row, a bad
    shape or a NaN.

    In a particle game, the error names the method, time and population. The faults are a bad shape,
    a NaN, a state outside its space, a modified input, randomness that is not drawn from `rng`, a
    row that depends on the rest of its batch, and a random number that all players share. There is
    a warning if `move` does not preserve common random numbers.

    In an `EnvGame`, the faults are an env that ignores its seed, features that change shape or are
    NaN, and a reward that depends on the rest of its batch.

    Args:
        game: A `Game`, a `ParticleGame` or an `EnvGame`.

    Raises:
        InputError: If the game has a fault. It is a subclass of `ValueError`.
    """
    check_rules(rules_of(game), thorough=True)


def check_rules(rules: AnyCheckedGame, thorough: bool, players: int = _CHECKED_PLAYERS) -> None:
    """Check a game. Unless `thorough`, look only for faults that no later call would reveal.

    A simulator's checks take steps in proportion to the `players` of each strategy.
    """
    _CHECKS[rules.kind](rules, thorough, players)
