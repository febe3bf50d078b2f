"""Games by name."""

from collections.abc import Callable
from typing import Any

from mfg_envs.games.beach_bar import beach_bar_1d, beach_bar_2d
from mfg_envs.games.chasing import chasing
from mfg_envs.inputs import names
from mfg_envs.inputs.checks import InputError
from mfg_envs.tabular.game import Game

GAMES: dict[str, Callable[..., Game]] = {
    "beach-bar-1d": beach_bar_1d,
    "beach-bar-2d": beach_bar_2d,
    "chasing": chasing,
}


def make_game(name: str, **options: Any) -> Game:
    """Build "beach-bar-1d", "beach-bar-2d", "chasing", or your own "my_module:make".

    `options` are the game's parameters, such as `size` and `horizon`.
    """
    game = names.call(names.factory_of(name, GAMES, "game"), options, "game")
    if not isinstance(game, Game):
        raise InputError(f"{name} must return an mfg_envs.Game, not {type(game).__name__}")
    return game
