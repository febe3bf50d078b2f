"""The planner as a judge: it looks for deviations that the oracle may have missed."""

from collections.abc import Sequence

import numpy as np

from mfg_envs.particles.radial import RadialPolicy
from mfg_envs.particles.rules import CheckedParticleGame
from mfg_envs.particles.simulation import FrozenParticleGame
from oracles.planner.search import Search

# The planner samples a state for every so many of the oracle's env steps, which keeps its time in
# proportion to the oracle's.
_STEPS_PER_STATE = 8
_LEAST_STATES = 256  # at each time
_MOST_STATES = 2048
_THOROUGH_STATES = 8192


def scoring_states(env_steps: int, rules: CheckedParticleGame) -> int:
    """The states that the planner samples at each time, to score a response of `env_steps`."""
    if rules.is_discrete:  # a state costs less, and every pass spreads its states widely
        return _MOST_STATES
    return int(
        np.clip(env_steps // (_STEPS_PER_STATE * rules.horizon), _LEAST_STATES, _MOST_STATES)
    )


def plan(
    frozen: FrozenParticleGame,
    population: int,
    seed: int,
    states: int,
    rivals: Sequence[RadialPolicy],
) -> RadialPolicy:
    """The planner's best response for an ordinary row.

    It has few states, so it may also refine one of the `rivals`, or the population's own policy.
    """
    search = Search(frozen, population, seed, states)
    return search.best_response([], starts=[search.imitation(_LEAST_STATES), *rivals])


def plan_thoroughly(
    frozen: FrozenParticleGame,
    population: int,
    seed: int,
    states: int,
    rivals: Sequence[RadialPolicy],
) -> RadialPolicy:
    """A search with two to eight times the `states`, which also tries a step from the mixture."""
    more = int(np.clip(_THOROUGH_STATES, 2 * states, 8 * states))
    search = Search(frozen, population, seed, more, thorough=True)
    return search.best_response([search.soft_strategies()[-1], *rivals])
