"""The Gymnasium ids, and their entry points, which choose the class that suits the game."""

from typing import Any

import gymnasium

from mfg_envs.env_games.game import EnvGame
from mfg_envs.envs.env import BaseMeanFieldEnv, MeanFieldEnv, MeanFieldVectorEnv
from mfg_envs.envs.wrapper import FrozenMeanField, FrozenMeanFieldVectorEnv
from mfg_envs.games.catalog import make_game
from mfg_envs.kinds import AnyGame
from mfg_envs.validation import InputError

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


ENV_IDS: dict[str, dict[str, str]] = {
    "mfg_envs/BeachBar1D-v0": {"game": "beach-bar-1d"},
    "mfg_envs/BeachBar2D-v0": {"game": "beach-bar-2d"},
    "mfg_envs/BeachBarClosing-v0": {"game": "beach-bar-closing"},
    "mfg_envs/Chasing-v0": {"game": "chasing"},
    "mfg_envs/LinearQuadratic-v0": {"game": "linear-quadratic"},
    "mfg_envs/BeachBarContinuous-v0": {"game": "beach-bar-continuous"},
    "mfg_envs/ChasingContinuous-v0": {"game": "chasing-continuous"},
    "mfg_envs/Game-v0": {},  # any game, given as game=
}


def register_envs() -> None:
    """Make the ids known to `gymnasium.make` and `gymnasium.make_vec`."""
    for env_id, kwargs in ENV_IDS.items():
        gymnasium.register(
            env_id,
            entry_point="mfg_envs.envs.registration:make_env",
            vector_entry_point="mfg_envs.envs.registration:make_batched_env",
            kwargs=kwargs,
        )
