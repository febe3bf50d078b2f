"""Games by name."""

from collections.abc import Callable
from typing import Any

from mfg_envs import names
from mfg_envs.games.beach_bar import BeachBarClosing, beach_bar_1d, beach_bar_2d
from mfg_envs.games.chasing import chasing
from mfg_envs.games.continuous import BeachBarContinuous, ChasingContinuous
from mfg_envs.games.linear_quadratic import LinearQuadratic
from mfg_envs.kinds import AnyGame
from mfg_envs.validation import InputError

GAMES: dict[str, Callable[..., AnyGame]] = {
    "beach-bar-1d": beach_bar_1d,
    "beach-bar-2d": beach_bar_2d,
    "beach-bar-closing": BeachBarClosing,
    "chasing": chasing,
    "linear-quadratic": LinearQuadratic,
    "beach-bar-continuous": BeachBarContinuous,
    "chasing-continuous": ChasingContinuous,
}


def make_game(name: str, **options: Any) -> Any:
    """Build a game by name.

    Args:
        name: A built-in game, or your own as "my_module:make". The tabular games are
            "beach-bar-1d", "beach-bar-2d", "beach-bar-closing" and "chasing". The particle games
            are "linear-quadratic", "beach-bar-continuous" and "chasing-continuous".
        **options: The game's parameters, such as `size` and `horizon`.

    Returns:
        A `Game`, a `ParticleGame` or an `EnvGame`.
    """
    game = names.call(names.factory_of(name, GAMES, "game"), options, "game")
    if not isinstance(game, AnyGame):
        raise InputError(
            f"{name} must return a Game, a ParticleGame or an EnvGame, not {type(game).__name__}"
        )
    return game
