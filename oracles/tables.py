"""Reading any policy out as a table, which is what a strategy is in a tabular game."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mfg_envs.envs.tabular_task import TabularTask, tabular_task
from mfg_envs.inputs.checks import Floats, distributions, warn
from mfg_envs.particles.strategy import Policy
from mfg_envs.tabular.frozen import FrozenGame, require_allowed
from oracles.exact import one_hot

_BATCH_SIZE = 8192  # states in one forward pass


def tabulate(function: Callable[[np.ndarray], np.ndarray], task: TabularTask) -> np.ndarray:
    """Apply `function` to every observation, in batches, and return a table (T, X, ...)."""
    _, horizon, n_states, _ = task.game.policy_shape
    batches = np.split(np.arange(n_states), range(_BATCH_SIZE, n_states, _BATCH_SIZE))
    return np.array(
        [
            np.concatenate([function(task.observe(t, states)) for states in batches])
            for t in range(horizon)
        ]
    )


def greedy_table(policy: Policy, task: TabularTask) -> Floats:
    """Return the table (T, X, A) of a policy's deterministic actions in a tabular game."""

    def greedy(observations: np.ndarray) -> np.ndarray:
        actions, memory = policy.predict(observations, deterministic=True)
        if memory is not None:
            warn(
                "the policy is recurrent, but a tabular game's strategy is a table with no memory. "
                "It is read out with a blank memory at every step, so it may act differently from "
                "the trained policy. A tabular game needs no memory: use ppo"
            )
        return task.checked_actions(np.ravel(actions), (len(observations),))

    return one_hot(tabulate(greedy, task), task.game.n_actions)


def as_table(policy: object, frozen: FrozenGame, population: int) -> Floats:
    """Return the checked probabilities (T, X, A) of a reply's policy."""
    rules = frozen.rules
    shape = rules.policy_shape[1:]
    if isinstance(policy, Policy):
        make_task = partial(tabular_task, rules.game, frozen.mean_field, population)
        task = make_task(None)
        seen = getattr(policy, "observation_space", task.observation_space)
        if seen.shape != task.observation_space.shape:
            task = make_task("one-hot")
        policy = greedy_table(policy, task)
    elif isinstance(policy, np.ndarray) and policy.shape == shape[:2] and policy.dtype.kind in "iu":
        policy = one_hot(policy.astype(np.intp), rules.n_actions)
    table = distributions(
        policy, "its policy", dict(zip(("time", "state", "action"), shape, strict=True))
    )
    require_allowed(table, rules.mask(population), "its policy")
    return table
