"""Mean field games, and Gymnasium environments of one player against their frozen crowd."""

from mfg_envs.core.crowd import Crowd, Rollout
from mfg_envs.core.scenarios import ScenarioRollouts
from mfg_envs.env_games.game import EnvGame
from mfg_envs.envs import observe_population
from mfg_envs.games.catalog import make_game
from mfg_envs.games.mfglib_game import from_mfglib
from mfg_envs.kinds import check_game
from mfg_envs.particles.game import ParticleGame
from mfg_envs.tabular.game import Game, MeanField
from mfg_envs.tabular.grid import Grid
from mfg_envs.tabular.scenario_game import ScenarioGame
from mfg_envs.tabular.separable import GridGame, SeparableGame
from mfg_envs.validation import InputError

__all__ = [
    "Crowd",
    "EnvGame",
    "Game",
    "Grid",
    "GridGame",
    "InputError",
    "MeanField",
    "ParticleGame",
    "Rollout",
    "ScenarioGame",
    "ScenarioRollouts",
    "SeparableGame",
    "check_game",
    "from_mfglib",
    "make_game",
    "observe_population",
]
