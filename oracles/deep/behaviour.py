"""Players who explore for an off-policy learner by doing what the crowd does.

A greedy learner keeps to one of several equally good routes, and so misjudges the others, which are
just where its preferences are needed.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm

from mfg_envs.envs.task import Task
from mfg_envs.inputs.checks import Floats, InputError, Ints

USUAL_SHARE = 0.7
_AT_RANDOM = 0.1  # the share of their actions


class BehaviourPolicy:
    """The first `count` players of a batched env."""

    def __init__(self, policy: Floats, count: int) -> None:
        self.count = count
        odds = (1 - _AT_RANDOM) * policy + _AT_RANDOM / policy.shape[-1]
        self._cumulative = np.cumsum(odds[..., :-1], axis=-1)

    def act(self, t: int, states: Ints, actions: Ints, rng: np.random.Generator) -> None:
        """Write their actions over the learner's."""
        cumulative = self._cumulative[t, states[: self.count]]
        actions[: self.count] = (cumulative <= rng.random((self.count, 1))).sum(axis=-1)


def behaviour_policy_for(
    algorithm: Callable[..., Any], task: Task, n_envs: int, share: float | None, usually: bool
) -> BehaviourPolicy | None:
    """The `share` that was asked for; else, if `usually`, the usual one where it can be had."""
    is_off_policy = isinstance(algorithm, type) and issubclass(algorithm, OffPolicyAlgorithm)
    if is_off_policy and (policy := task.population_policy()) is not None:
        count = int(n_envs * (USUAL_SHARE * usually if share is None else share))
        if share and not count:
            raise InputError(f"follow_crowd is {share}, which is none of the {n_envs} envs")
        return BehaviourPolicy(policy, count) if count else None
    if share:
        raise InputError(
            "follow_crowd needs an off-policy oracle such as dqn, a tabular game, and a MeanField, "
            "which has the crowd's actions"
        )
    return None
