"""How the SB3 oracle trained in runs of formats 1 and 2, which set `recipe` to their format.

For today's recipe, each function does what a new run needs and returns at once.
"""

from typing import Any

import numpy as np

from mfg_envs.envs.batched import MeanFieldVectorEnv
from mfg_envs.inputs.checks import InputError, warn
from oracles.deep import training
from oracles.deep.saturation import prevent_saturation


def restore_settings(
    recipe: int, settings: dict[str, Any], given: dict[str, Any], follow_crowd: float | None
) -> float | None:
    """Put `settings` back to the recipe's defaults, and return the recipe's `follow_crowd`."""
    if recipe > 1:
        return follow_crowd
    if "n_quantiles" not in (given.get("policy_kwargs") or {}):
        (settings.get("policy_kwargs") or {}).pop("n_quantiles", None)
    return follow_crowd or 0.0


def require_whole_episodes(recipe: int, steps: int, envs: MeanFieldVectorEnv) -> None:
    """Refuse a budget in which no episode ends. An older run must go on, and is only warned."""
    least = envs.num_envs * envs.task.horizon
    if steps < least:
        message = (
            f"in {steps:,} steps no episode ends, so the learner never sees the last time steps. "
            f"Raise steps to at least n_envs x horizon, which is {least:,}; to learn, it needs "
            "hundreds of episodes"
        )
        if recipe > 2:
            raise InputError(message)
        warn(message)


def prepare(recipe: int, model: Any, envs: MeanFieldVectorEnv, steps: int) -> None:
    """Recipe 1 reads schedules when SB3 does, and seeds the env as SB3 seeds the action space."""
    if recipe > 2:
        prevent_saturation(model)
    if recipe > 1:
        training.read_schedules_early(model, steps)
        return
    model.env.unwrapped._reset_seeds()
    envs.np_random = np.random.default_rng(model.seed)
    if steps == model.n_envs * getattr(model, "n_steps", 1):
        name = type(model).__name__
        warn(f"{name} has learned nothing. With recipe 1, the last rollout is wasted: raise steps")
