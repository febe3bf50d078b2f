"""The three kinds of game: tabular, particle and env.

Two flags cut across them. A tabular game `is_stationary` if it has no horizon, and a particle game
`has_shock` if it has common noise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from mfg_envs.core.layout import Layout
from mfg_envs.env_games.frozen import env_layout
from mfg_envs.env_games.game import EnvGame
from mfg_envs.env_games.players import CheckedEnvGame, check_env_game
from mfg_envs.env_games.task import EnvTask
from mfg_envs.particles.check import check_particles
from mfg_envs.particles.checked import CheckedParticleGame
from mfg_envs.particles.game import ParticleGame
from mfg_envs.particles.task import ParticleTask, particle_layout
from mfg_envs.tabular.check import check_tables
from mfg_envs.tabular.checked import CheckedGame
from mfg_envs.tabular.game import Game
from mfg_envs.tabular.stationary import checked_tabular_game
from mfg_envs.tabular.task import TabularTask, tabular_layout
from mfg_envs.validation import InputError

AnyGame = Game | ParticleGame | EnvGame
AnyCheckedGame = CheckedGame | CheckedParticleGame | CheckedEnvGame

_CHECKED_PLAYERS = 2048


class Kind(NamedTuple):
    """What this package does with one kind of game.

    Attributes:
        name: The key under which `oracles` and `egta` keep their own class for the kind.
        read: Reads a user's game into the checked one, which is all that the algorithms see.
        check: Plays the checked game through, and raises an error at the first fault.
        layout: Says how the checked game is drawn, given a mean field.
        task: Makes one player's problem against a frozen mean field.
    """

    name: str
    read: Callable[[Any], AnyCheckedGame]
    check: Callable[[Any, bool, int], None]
    layout: Callable[[Any, Any], Layout]
    task: Callable[..., Any]


TABULAR = Kind("tabular", checked_tabular_game, check_tables, tabular_layout, TabularTask)
PARTICLE = Kind("particle", CheckedParticleGame, check_particles, particle_layout, ParticleTask)
ENV = Kind("env", CheckedEnvGame, check_env_game, env_layout, EnvTask)


def kind_of(game: object) -> Kind:
    """Return the kind of a game or game class. Anything else is tabular, and refused later."""
    game_class = game if isinstance(game, type) else type(game)
    if issubclass(game_class, EnvGame):
        return ENV
    return PARTICLE if issubclass(game_class, ParticleGame) else TABULAR


def read_game(game: AnyGame) -> AnyCheckedGame:
    """Read and check the game as it is now."""
    return kind_of(game).read(game)


def layout_of(game: AnyCheckedGame, mean_field: object) -> Layout:
    """Return how a game is drawn, with the names that it declares."""
    return kind_of(game.definition).layout(game, mean_field).named_by(game.definition)


def read_tabular_game(game: AnyGame, what: str, instead: str) -> CheckedGame:
    """Read a tabular game. Otherwise, say that `what` needs one, and `instead`."""
    checked = read_game(game)
    if not isinstance(checked, CheckedGame):
        instead += ". egta.learn_game makes a tabular game of an EnvGame" * (kind_of(game) is ENV)
        raise InputError(f"{what} needs a tabular game, and this one is a simulator: {instead}")
    return checked


def check_game(game: AnyGame) -> None:
    """Play a game through under several policies, and raise an error at the first fault.

    In a tabular game, the error names the time, state and action of a bad transition row, a bad
    shape or a NaN.

    In a particle game, the error names the method, time and population. The faults are a bad shape,
    a NaN, a state outside its space, a modified input, randomness that is not drawn from `rng`, a
    row that depends on the rest of its batch, a random number that all players share, and ignoring
    the crowd's weights. There is a warning if `move` does not preserve common random numbers.

    In an `EnvGame`, the faults are an env that ignores its seed or keeps or shares state, a bad
    observation or feature, and a reward that reads its batch or ignores the crowd's weights.

    Args:
        game: A `Game`, a `ParticleGame` or an `EnvGame`.

    Raises:
        InputError: If the game has a fault. It is a subclass of `ValueError`.
    """
    run_checks(read_game(game), thorough=True)


def run_checks(game: AnyCheckedGame, thorough: bool, players: int = _CHECKED_PLAYERS) -> None:
    """Check a game. Unless `thorough`, look only for faults that no later call would reveal.

    A simulator's checks take steps in proportion to the `players` of each strategy.
    """
    kind_of(game.definition).check(game, thorough, players)
