"""Policy distillation: a solution as one Stable-Baselines3 model, by behaviour cloning."""

from __future__ import annotations

from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np
from gymnasium.spaces import flatdim

from egta.evaluation import evaluate
from egta.kinds import kind_for
from egta.result import Result
from egta.runs.folder import Run, as_result
from egta.simulators import Simulator
from egta.threads import one_blas_thread
from mfg_envs.envs.factories import BatchedEnv
from mfg_envs.envs.tabular_task import TabularTask
from mfg_envs.inputs.checks import Floats, InputError, warn, whole
from mfg_envs.particles.spaces import joined, take
from oracles.deep.demonstrations import Demonstrations
from oracles.protocol import Request
from oracles.tables import tabulate

if TYPE_CHECKING:
    from stable_baselines3 import PPO

_STEPS = 200_000  # of the solution, which are cloned in a game that has no tables
_MOST_NUMBERS = 2**27  # in their observations


def _every_state(result: Result, envs: BatchedEnv, seed: int) -> Demonstrations:
    """Return the policy at each time and state that has players, weighted by their share."""
    task = cast(TabularTask, envs.task)
    policy = result.policy[task.population]
    shares = result.mean_field.states[task.population, : len(policy)]
    observations = [
        task.observe(t, np.flatnonzero(row)) for t, row in enumerate(shares) if row.any()
    ]
    return Demonstrations(np.concatenate(observations), policy[shares > 0], shares[shares > 0])


def _played_steps(result: Result, envs: BatchedEnv, seed: int) -> Demonstrations:
    """Return the steps of whole episodes that the solution plays against its own mean field."""
    agent = result.agent(envs.task.population, seed=seed)
    size = flatdim(envs.single_observation_space)
    seen = []
    taken: list[np.ndarray] = []
    observations, _ = envs.reset(seed=seed)
    while sum(map(len, taken)) < min(_STEPS, _MOST_NUMBERS // size):
        state = None
        is_playing = np.ones(envs.num_envs, dtype=bool)
        while is_playing.any():
            actions, state = agent.predict(observations, state)
            seen.append(take(observations, is_playing))
            taken.append(actions[is_playing])
            observations, _, has_ended, _, _ = envs.step(actions)
            is_playing &= ~has_ended
        observations, _ = envs.reset()
    return Demonstrations(joined(seen), np.concatenate(taken))


def _as_table(model: PPO, envs: BatchedEnv) -> Floats:
    from oracles.deep.policy import probabilities

    return tabulate(partial(probabilities, model.policy), cast(TabularTask, envs.task))


def distill(
    run: Run, population: int = 0, *, seed: int = 0, simulator: Simulator | None = None
) -> PPO:
    """Clone one population's solution into a single SB3 model, and measure the model's regret.

    The model acts in the env `mfg_envs/Game-v0` that is made with the result's `mean_field`. After
    `model.save(path)`, `PPO.load(path)` needs only Stable-Baselines3. With discrete actions it is
    stochastic, so call `predict` without `deterministic`. It has no memory, and no trained critic.

    There is a warning if the model's regret is more than twice the solution's.

    Args:
        run: A `Result` or a run folder. For a folder, a custom game's module is imported.
        seed: The seed of the cloning, and of any estimate.
        simulator: Where regret is estimated, it sets the sample sizes, as in `evaluate`.

    Returns:
        A `PPO` model. Its attribute `regret` is that of the solution with the model in the
        population's place. It is exact in a tabular game, and otherwise an estimate.
    """
    from oracles.deep.imitation import cloned_model  # which loads torch

    result = as_result(run)
    population = whole(population, "population", 0, len(result.policy) - 1)
    seed = whole(seed, "seed", 0, 2**31)
    game = result._run_data.checked_game(result.history).game
    has_tables = kind_for(game).has_exact_regret
    if has_tables and simulator is not None:
        raise InputError("a tabular game is scored exactly, so distill takes no simulator")
    if getattr(simulator, "planner", None) is False:
        raise InputError("distill needs the planner to score the model: leave out planner=False")

    request = Request(game, result.mean_field, population)
    policies = list(result.policy)
    with one_blas_thread(), closing(request.make_envs(1 if has_tables else 500)) as envs:
        demonstrations = (_every_state if has_tables else _played_steps)(result, envs, seed)
        model = cloned_model(request.make_envs(1), demonstrations, seed)
        policies[population] = _as_table(model, envs) if has_tables else model
    score = evaluate(game, policies, seed=None if has_tables else seed, simulator=simulator)

    vars(model)["regret"] = score.regret
    surely = score.regret if score.regret_low is None else score.regret_low
    if surely > 2 * result.regret + 1e-9:
        warn(
            f"the distilled model has a regret of {score.regret:.3g}, and the solution has "
            f"{result.regret:.3g}. For the solution itself, use result.agent()"
        )
    return model
