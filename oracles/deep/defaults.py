"""Hyperparameters that suit mean field games, for each family of SB3 algorithms.

They were tuned on PPO and DQN. Another algorithm of the family gets those that it takes.
"""

from collections.abc import Callable, Container
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.utils import LinearSchedule
from torch import nn

from mfg_envs.envs.task import Task
from mfg_envs.games.kinds import AnyGame
from mfg_envs.inputs.names import parameters
from oracles.deep.hyperparameters import hyperparameter_names

_ROLLOUT, _BATCH = 5000, 500


def is_on_policy(algorithm: Callable[..., Any]) -> bool:
    """Whether `algorithm` learns from whole rollouts, as PPO and A2C do."""
    return isinstance(algorithm, type) and issubclass(algorithm, OnPolicyAlgorithm)


def _rollout_length(horizon: int) -> int:
    """Long enough that an update sees every time step, and a divisor of the rollout's size."""
    return next((length for length in (20, 25, 40, 50) if length >= horizon), 100)


def default_n_envs(
    algorithm: Callable[..., Any], game: AnyGame, steps: int, given: dict[str, Any]
) -> int:
    """As many as fill a rollout, or as fit in a small budget."""
    horizon = getattr(game, "horizon", 1)  # the env refuses what is no game
    if is_on_policy(algorithm):
        length = given.get("n_steps", _rollout_length(horizon))
    else:
        length = _rollout_length(horizon // 2)
    # Without minibatches, as in A2C, a rollout is one update and so the size of a batch.
    rollout = _ROLLOUT if "batch_size" in hyperparameter_names(algorithm) else _BATCH
    return max(min(rollout, steps) // length, 1)


def settings_for(
    algorithm: Callable[..., Any],
    task: Task,
    steps: int,
    n_envs: int,
    given: dict[str, Any],
    recipe: int,
) -> dict[str, Any]:
    """What the user has `given`, over the defaults for a budget of `steps`."""
    known, horizon = hyperparameter_names(algorithm), task.horizon
    if is_on_policy(algorithm):
        length = min(_rollout_length(horizon), steps // n_envs)
        family = _on_policy(given.get("n_steps", max(length, 2)), n_envs)
    else:
        family = _off_policy(horizon, steps, n_envs)
    defaults: dict[str, Any] = {
        "policy": "MlpPolicy",
        "gamma": task.discount,
        "learning_rate": LinearSchedule(6e-3, 0.0, 1.0),
        "policy_kwargs": {
            "activation_fn": nn.ReLU,
            "optimizer_kwargs": {"fused": True, "eps": 1e-6},
        },
        **family,
    }
    policy = getattr(algorithm, "policy_aliases", {}).get("MlpPolicy")
    if recipe > 1 and policy and "n_quantiles" in parameters(policy):
        defaults["policy_kwargs"]["n_quantiles"] = 8  # the loss costs their square; SB3 has 200
    if isinstance(task.action_space, Box):
        _for_continuous_actions(defaults, known, (n_envs, *task.action_space.shape))
    settings = {
        name: value for name, value in defaults.items() if name in known or name == "policy"
    }
    if own := given.get("policy_kwargs"):
        given = {**given, "policy_kwargs": {**settings.get("policy_kwargs", {}), **own}}
        if "optimizer_class" in own and "optimizer_kwargs" not in own:
            given["policy_kwargs"].pop("optimizer_kwargs", None)  # ours are Adam's
    return settings | given


def _for_continuous_actions(
    defaults: dict[str, Any], known: Container[str], shape: tuple[int, ...]
) -> None:
    """The learner's actions run from -1 to 1."""
    if "n_steps" in defaults:
        defaults["ent_coef"] = 0.0
        defaults["policy_kwargs"]["log_std_init"] = -1.0
        # A mean action keeps the noise of its last updates, where an argmax would shed it.
        defaults["learning_rate"] = LinearSchedule(2e-3, 0.0, 1.0)
        return
    defaults["policy_kwargs"]["net_arch"] = [64, 64]
    defaults["target_update_interval"] = 1  # here SB3 counts gradient steps
    if "ent_coef" in known:
        defaults["ent_coef"] = "auto_0.05"
    else:
        defaults["action_noise"] = NormalActionNoise(np.zeros(shape[1:]), np.full(shape[1:], 0.3))


def _on_policy(n_steps: int, n_envs: int) -> dict[str, Any]:
    rollout = n_steps * n_envs
    batches = next(k for k in range(max(rollout // _BATCH, 1), 0, -1) if rollout % k == 0)
    return {
        "n_steps": n_steps,
        "batch_size": rollout // batches,
        "n_epochs": 2,
        "gae_lambda": 0.5,
        "normalize_advantage": True,
        # Near equilibrium, actions differ by less than the noise. A policy kept this soft goes on
        # trying them all, and the order of its logits follows that of their values.
        "ent_coef": 0.15,
    }


def _off_policy(horizon: int, steps: int, n_envs: int) -> dict[str, Any]:
    return {
        "buffer_size": min(steps, 1_000_000),
        "batch_size": _BATCH,
        "train_freq": 1,
        "learning_starts": min(n_envs * horizon, steps // 10),
        "target_update_interval": n_envs,
        "tau": 0.2,
        "exploration_fraction": 0.2,
        "exploration_final_eps": 0.3,
    }
