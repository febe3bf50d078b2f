"""The planner as a judge: it looks for deviations that the oracle may have missed."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from mfg_envs.particles.frozen import FrozenParticleGame
from mfg_envs.particles.radial import RadialPolicy
from mfg_envs.particles.rules import CheckedParticleGame
from mfg_envs.workers.pool import current_pool
from oracles.planner.search import Search

# The planner samples a state for every so many of the oracle's env steps, which keeps its time in
# proportion to the oracle's.
_STEPS_PER_STATE = 8
_LEAST_STATES = 256  # at each time
MOST_STATES = 2048
_THOROUGH_STATES = 8192


def scoring_states(env_steps: int, rules: CheckedParticleGame) -> int:
    """Return the states that the planner samples at each time, beside an oracle's `env_steps`."""
    if rules.is_discrete:  # a state costs less, and every pass spreads its states widely
        return MOST_STATES
    return int(np.clip(env_steps // (_STEPS_PER_STATE * rules.horizon), _LEAST_STATES, MOST_STATES))


def plan(
    frozen: FrozenParticleGame, seed: int, states: int, earlier: Sequence[RadialPolicy]
) -> list[RadialPolicy]:
    """Return the planner's best response for each population.

    It has few `states`, so it may also refine an `earlier` plan, or the population's own policy.
    """
    return _for_each_population(partial(_plan, frozen, seed, states, earlier), frozen)


def _plan(
    frozen: FrozenParticleGame, seed: int, states: int, earlier: Sequence[RadialPolicy], i: int
) -> RadialPolicy:
    search = Search(frozen, i, seed + 2 * i, states)
    starts = [search.imitation(_LEAST_STATES), *earlier[i : i + 1]]
    return search.best_response([], starts)


def plan_thoroughly(
    frozen: FrozenParticleGame, seed: int, states: int, earlier: Sequence[RadialPolicy]
) -> list[RadialPolicy]:
    """Plan with two to eight times the `states`, and also try a step from the mixture."""
    more = int(np.clip(_THOROUGH_STATES, 2 * states, 8 * states))
    return _for_each_population(partial(_plan_thoroughly, frozen, seed, more, earlier), frozen)


def _plan_thoroughly(
    frozen: FrozenParticleGame, seed: int, states: int, earlier: Sequence[RadialPolicy], i: int
) -> RadialPolicy:
    search = Search(frozen, i, seed + 2 * i + 1, states, thorough=True)
    rivals = [search.soft_strategies()[-1], *earlier[i : i + 1]]
    return search.best_response(rivals)


def _for_each_population(
    search: Callable[[int], RadialPolicy], frozen: FrozenParticleGame
) -> list[RadialPolicy]:
    return current_pool().map([partial(search, i) for i in range(frozen.rules.n_populations)])
