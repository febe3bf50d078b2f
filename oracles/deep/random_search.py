"""What Augmented Random Search (ARS; Mania et al., 2018) needs of the oracle.

ARS is neither on-policy nor off-policy. It perturbs the policy's weights, plays whole episodes with
each candidate in turn, and moves toward those with the highest undiscounted return.
"""

from collections.abc import Callable
from typing import Any

import torch

from mfg_envs.envs.factories import BatchedEnv
from mfg_envs.inputs.checks import InputError


def is_random_search(algorithm: Callable[..., Any]) -> bool:
    """Return whether `algorithm` is ARS or a subclass. sb3-contrib need not be installed."""
    return hasattr(algorithm, "evaluate_candidates")


def require_suitable(envs: BatchedEnv) -> None:
    """Refuse a game whose return ARS does not maximise, and steps that it would miscount."""
    if envs.task.discount < 1:
        raise InputError(
            "ARS maximises the undiscounted return, and this game's discount is "
            f"{envs.task.discount:g}: use ppo"
        )
    if envs.num_envs > 1:
        raise InputError(
            "ARS plays one episode at a time, so n_envs must be 1. To average over more "
            "episodes, raise n_eval_episodes"
        )


def episodes_per_update(model: Any) -> int:
    """Return the number of episodes that all candidates together play for one update."""
    return model.pop_size * model.n_eval_episodes


def search_from_policy(model: Any) -> None:
    """Centre the search on the policy's current weights, of which ARS keeps a separate copy."""
    model.weights = torch.nn.utils.parameters_to_vector(model.policy.parameters()).detach()
