"""Mean field games, and Gymnasium environments of one player against their frozen crowd."""

from mfg_envs.catalog import make_game
from mfg_envs.game import Game
from mfg_envs.game_check import check_game
from mfg_envs.mean_field import MeanField
from mfg_envs.mfglib_game import from_mfglib
from mfg_envs.registration import register_envs as _register_envs

__all__ = ["Game", "MeanField", "check_game", "from_mfglib", "make_game"]

_register_envs()
