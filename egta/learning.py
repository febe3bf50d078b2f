"""Learning a tabular game from an `EnvGame`."""

from __future__ import annotations

from contextlib import closing
from typing import Annotated

from annotated_types import Interval

from mfg_envs import EnvGame
from mfg_envs.env_games.players import CheckedEnvGame, check_env_game
from mfg_envs.parallel import one_blas_thread
from mfg_envs.validation import Count, InputError, RunSeed, brief, validated
from oracles.learned.exploration import USUAL_STEPS, learned_model
from oracles.learned.game import LearnedGame
from oracles.learned.model import CLUSTERS, MOST_STATES, require_model
from oracles.planner.search import LEAST_STATES


@validated
def learn_game(
    game: EnvGame,
    *,
    steps: Count = USUAL_STEPS,
    seed: RunSeed = 0,
    states: Annotated[int, Interval(ge=LEAST_STATES, le=MOST_STATES)] = CLUSTERS,
) -> LearnedGame:
    """Explore an `EnvGame` without looking at its rewards, and make the steps a tabular game.

    Any tool for tabular games takes the result, and its `env_policy` turns a solution back into
    policies for the env. A regret in this game is that of the model. For the env's own, call
    `evaluate` on `game`.

    Args:
        game: An `EnvGame` without `before_step`.
        steps: The most env steps of each population.
        seed: The seed of the exploration.
        states: The number of clusters, if observations are real-valued.

    Raises:
        InputError: If the env has no tabular model. The message gives the reason.
    """
    if not isinstance(game, EnvGame):
        raise InputError(f"learn_game needs an EnvGame, not {brief(game)}")
    with closing(CheckedEnvGame(game)) as checked, one_blas_thread():
        require_model(checked)
        check_env_game(checked, thorough=False, players=1)
        populations = range(checked.n_populations)
        return LearnedGame([learned_model(checked, i, steps, seed, states) for i in populations])
