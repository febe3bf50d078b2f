"""The entry points behind the Gymnasium ids, which choose the class that suits the game."""

from typing import Any

import gymnasium

from mfg_envs.env_games.game import EnvGame
from mfg_envs.envs.base import BaseMeanFieldEnv
from mfg_envs.envs.batched import MeanFieldVectorEnv
from mfg_envs.envs.single import MeanFieldEnv
from mfg_envs.envs.wrapper import FrozenMeanField, FrozenMeanFieldVectorEnv
from mfg_envs.games.catalog import make_game
from mfg_envs.games.kinds import AnyGame
from mfg_envs.inputs.checks import InputError

BatchedEnv = MeanFieldVectorEnv | FrozenMeanFieldVectorEnv
_ENV_OPTIONS = (
    "num_envs",
    "mean_field",
    "population",
    "observation",
    "on_forbidden",
    "render_mode",
)


def _built(game: object, options: dict[str, Any]) -> Any:
    """Return the game. If it is given by its name, its own `options` are taken out."""
    of_game = {key: options.pop(key) for key in list(options) if key not in _ENV_OPTIONS}
    if isinstance(game, str):
        return make_game(game, **of_game)
    if of_game:
        raise InputError(f"a built game takes no options, but got {', '.join(of_game)}")
    return game


def make_env(game: AnyGame | str, **options: Any) -> gymnasium.Env:
    """Return the env of one player."""
    game = _built(game, options)
    return (FrozenMeanField if isinstance(game, EnvGame) else MeanFieldEnv)(game, **options)


make_env.metadata = BaseMeanFieldEnv.metadata  # type: ignore[attr-defined]  # which Gymnasium reads


def make_batched_env(game: AnyGame | str, **options: Any) -> BatchedEnv:
    """Return the batched env."""
    game = _built(game, options)
    if isinstance(game, EnvGame):
        return FrozenMeanFieldVectorEnv(game, **options)
    return MeanFieldVectorEnv(game, **options)
