"""A behaviour policy for off-policy learners: the population's current policy, with some noise.

An epsilon-greedy learner keeps to one of several equally good routes. It then misjudges the values
of the others, although soft strategies depend on just those values.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm

from mfg_envs.envs.task import LearningProblem
from mfg_envs.inputs.checks import Floats, InputError, Ints

DEFAULT_SHARE = 0.7  # of the players in the batched env
_EPSILON = 0.1  # the probability of a uniformly random action


class BehaviourPolicy:
    """Acts for the first `players` of a batched env, by `policy` (T, X, A) with epsilon noise."""

    def __init__(self, policy: Floats, players: int) -> None:
        self.players = players
        probabilities = (1 - _EPSILON) * policy + _EPSILON / policy.shape[-1]
        self._cdf = np.cumsum(probabilities[..., :-1], axis=-1)

    def act(self, t: int, states: Ints, actions: Ints, rng: np.random.Generator) -> None:
        """Overwrite those players' `actions`, by inverse transform sampling."""
        cdf = self._cdf[t % len(self._cdf), states[: self.players]]
        actions[: self.players] = (cdf <= rng.random((self.players, 1))).sum(axis=-1)


def behaviour_policy_for(
    algorithm: Callable[..., Any],
    task: LearningProblem,
    n_envs: int,
    share: float | None,
    default: float,
) -> BehaviourPolicy | None:
    """Return a behaviour policy for a `share` of the players, or None if there is to be none.

    If `share` is None, the `default` applies wherever a behaviour policy is possible.
    """
    is_off_policy = isinstance(algorithm, type) and issubclass(algorithm, OffPolicyAlgorithm)
    policy = task.population_policy() if is_off_policy else None
    if share and policy is None:
        raise InputError(
            "follow_crowd needs an off-policy oracle such as dqn, a tabular game, and a MeanField, "
            "which has the crowd's actions"
        )
    players = int(n_envs * (default if share is None else share))
    if share and not players:
        raise InputError(f"follow_crowd is {share}, which is none of the {n_envs} envs")
    return BehaviourPolicy(policy, players) if players and policy is not None else None
