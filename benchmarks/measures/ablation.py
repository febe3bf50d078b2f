"""Runs with one mechanism turned off. Where no option does that, a part of the source is patched.

These are the only measures that use names which are not public.
"""

import contextlib
import copy
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

import egta
from benchmarks import games
from benchmarks.measures import env_games, env_tasks, particles, solving
from benchmarks.measures.master import train
from benchmarks.textbook import MODELS
from egta.psro import EGTA
from egta.solvers.replicator import Replicator
from mfg_envs.tabular.population import PopulationObserver
from oracles.deep.setups import TabularSetup
from oracles.planner.search import LEAST_STATES, Search

_extend = EGTA._extend
_run = Replicator.run
_preferences = TabularSetup.preferences
_observe = PopulationObserver.__call__
_init_observer = PopulationObserver.__init__


def _run_without_previous(replicator: Replicator, *arguments: Any) -> Any:
    return _run(replicator, *arguments[:3])


def _always_merging(loop: EGTA, strategies: Any, weights: Any, may_merge: bool) -> Any:
    added, laid_out, old = _extend(loop, strategies, weights, may_merge=True)
    if added.mixture is not None:
        loop._target = laid_out[old]  # which must have the new layout
    return added, laid_out, old


def _blind(observer: PopulationObserver, t: int, shares: Any, *players: Any) -> Any:
    return _observe(observer, t, np.full_like(shares, 1 / shares.shape[-1]), *players)


def _without_grid(observer: PopulationObserver, game: Any) -> None:
    game = copy.copy(game)
    game.grid = None
    _init_observer(observer, game)


# What each mechanism is, and what replaces it.
PATCHES: dict[str, tuple[str, object]] = {
    "restart": ("egta.solvers.replicator.Replicator.run", _run_without_previous),
    "newton": ("egta.solvers.surrogate._STALLED", 1e300),
    "newton first": ("egta.solvers.surrogate.SurrogateSolver._try_newton", lambda *_: None),
    "lemke": ("egta.solvers.newton.LinearisedGame._solve_by_lemke", lambda *_: None),
    "implicit steps": ("egta.solvers.newton._MAX_IMPLICIT_STEPS", 0),
    "descent": ("egta.solvers.surrogate.violates_monotonicity", lambda *_: False),
    "kept columns": ("egta.psro.EGTA._extend", _always_merging),
    "empty states": ("egta.empirical.stationary._EVEN_SHARE", 1e-9),
    "logits": ("oracles.deep.training._KEPT_LOGITS", 1.0),
    "schedules": ("oracles.deep.training._read_schedules_early", lambda *_: None),
    "first half": (
        "oracles.deep.setups.TabularSetup.preferences",
        lambda setup, model: _preferences(setup, model)[[0, 2]],
    ),
    "reserves": ("egta.empirical.simulated._RESERVES", 0),
    "shooting": (
        "oracles.planner.search.Search._best_constant",
        lambda search: Search.imitation(search, LEAST_STATES),
    ),
    "saturation": ("oracles.deep.training.prevent_saturation", lambda model: None),
    "annealing": ("oracles.deep.training._NARROWEST", 1.0),
    "slowing": ("oracles.deep.training._FULL_RATE_NOISE", 1e-9),
    "outward": ("oracles.deep.training._outward", lambda one, other: 0),
    "large crowd": ("oracles.deep.setups.ParticleSetup.players_are_mean_field", False),
    "growing samples": ("egta.kinds.particle._GROWING_ROWS", 1),
    "relabelling": ("oracles.deep.replay._RELABELLED_SHARE", 0),
    "repeats": ("oracles.deep.vec_env.OracleVecEnv._repeat", lambda *_: None),
    "clipping": ("oracles.deep.replay.StoredReplayBuffer.clipped", lambda _, values: values),
    "stored steps": ("oracles.deep.learner.Learner.uses_stored_steps", False),
    "boltzmann": ("oracles.deep.setups.EnvSetup.soft_policies", lambda *_: []),
    "rescaling": ("oracles.deep.setups.EnvSetup.adapt", lambda *_: None),
    "blind": ("mfg_envs.tabular.population.PopulationObserver.__call__", _blind),
    "geometry": ("mfg_envs.tabular.population.PopulationObserver.__init__", _without_grid),
    "averages": ("mfg_envs.tabular.population._RANGES", ()),
    "barrier": ("oracles.deep.master._BARRIER", 0),
}


def _without(patch: str | None, measure: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    with mock.patch(*PATCHES[patch]) if patch else contextlib.nullcontext():
        found = measure()
    return {"regret": found["regret"], "seconds": found["seconds"]}


def tabular(patch: str | None = None, **arguments: Any) -> dict[str, Any]:
    """The exact regret of a run."""
    return _without(patch, lambda: solving.solve(**arguments))


def textbook(
    model: str, options: dict[str, Any], iterations: int, patch: str | None = None
) -> dict[str, Any]:
    """The default solve of a textbook model, which stops early at a regret of 1e-8."""
    game = MODELS[model][0](**options)
    with mock.patch(*PATCHES[patch]) if patch else contextlib.nullcontext():
        result, seconds = solving.timed(
            lambda: egta.solve(game, iterations=iterations, tolerance=1e-8)
        )
    found = solving.summary(result, seconds)
    last_iteration = found.pop("iterations")  # which would hide the argument of that name
    return found | {"status": result.status, "last_iteration": last_iteration}


def particle(
    game: str,
    patch: str | None = None,
    players: int = 40_000,
    game_options: solving.Options = None,
    **arguments: Any,
) -> dict[str, Any]:
    """The true regret of a run, on new `players`."""

    def measure() -> dict[str, Any]:
        made = games.make(game, game_options)
        result, seconds = solving.timed(solving.solver_of(made, **arguments))
        played = egta.rollout(result, players, seed=particles.ROLLOUT_SEED)
        return {"regret": particles.TRUE_REGRET[game](made, played), "seconds": seconds}

    return _without(patch, measure)


def env_response(patch: str, **arguments: Any) -> dict[str, Any]:
    """What one best response earns in a bare env."""
    with mock.patch(*PATCHES[patch]):
        return env_tasks.respond(**arguments)


def env_run(patch: str, **arguments: Any) -> dict[str, Any]:
    """The true regret of a run in an env with congestion."""
    with mock.patch(*PATCHES[patch]):
        return env_games.solve(**arguments)


def master(patch: str, **arguments: Any) -> dict[str, Any]:
    """The regret of a master policy."""
    with mock.patch(*PATCHES[patch]):
        return train(**arguments)
