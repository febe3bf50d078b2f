"""Default hyperparameters that suit mean field games, for on-policy and off-policy algorithms.

They were tuned on PPO and DQN. Any other algorithm but ARS gets those of them that it accepts.
"""

import copy
from collections.abc import Callable, Container
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Dict
from stable_baselines3.common.noise import ActionNoise, NormalActionNoise, VectorizedActionNoise
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.utils import LinearSchedule
from torch import nn

from mfg_envs.core.task import LearningProblem
from mfg_envs.declared import episode_length
from mfg_envs.envs import BatchedEnv
from mfg_envs.kinds import AnyGame
from mfg_envs.names import parameters
from mfg_envs.validation import InputError, brief, floats
from oracles.deep import training
from oracles.deep.hyperparameters import hyperparameter_names
from oracles.deep.networks import StandardisingExtractor

_ROLLOUT_SIZE = 5000  # env steps, of all players together
_BATCH_SIZE = 500
# In a round of self-play in a particle game.
_CROWD_PLAYERS = 1000  # at most
_CROWD_ROLLOUTS = 6  # at least
_CROWD_BATCHES = 16  # in a rollout
_CROWD_EPOCHS = 4
_LEAST_EPISODES = 100
_LEAST_UPDATES = 400  # of SAC or TD3, in a best response
_MOST_REPEATS = 8  # updates for each step of the batched env


def is_on_policy(algorithm: Callable[..., Any]) -> bool:
    """Return whether `algorithm` learns from whole rollouts, as PPO and A2C do."""
    return isinstance(algorithm, type) and issubclass(algorithm, OnPolicyAlgorithm)


def _is_recurrent(algorithm: Callable[..., Any]) -> bool:
    policies = getattr(algorithm, "policy_aliases", {})
    return "MlpLstmPolicy" in policies and "MlpPolicy" not in policies


def _rollout_length(horizon: int) -> int:
    """Return an `n_steps` that divides the rollout's size and, if possible, covers an episode."""
    return next((length for length in (20, 25, 40, 50) if length >= horizon), 100)


def default_n_envs(
    algorithm: Callable[..., Any], game: AnyGame, steps: int, given: dict[str, Any]
) -> int:
    """Return as many envs as fill a rollout, or as can finish an episode within `steps`."""
    if training.is_random_search(algorithm):
        return 1
    horizon = episode_length(game)
    if is_on_policy(algorithm):
        length = given.get("n_steps", _rollout_length(horizon))
    else:
        length = _rollout_length(horizon // 2)
    # Without minibatches, as in A2C, a rollout is one update and so the size of a batch.
    rollout = _ROLLOUT_SIZE if "batch_size" in hyperparameter_names(algorithm) else _BATCH_SIZE
    return max(min(rollout // length, steps // max(length, horizon)), 1)


def least_steps(
    algorithm: Callable[..., Any], horizon: int, n_envs: int | None, given: dict[str, Any]
) -> int:
    """Return the smallest budget that holds a rollout and some whole episodes, and that trains."""
    episodes = (n_envs or _LEAST_EPISODES) * horizon
    rollout = (n_envs or 1) * given.get("n_steps", 1)
    usual = _ROLLOUT_SIZE if is_on_policy(algorithm) else 2 * _ROLLOUT_SIZE  # in the same time
    return int(max(usual, episodes, rollout, 2 * given.get("learning_starts", 0)))


def settings_for(
    algorithm: Callable[..., Any],
    task: LearningProblem,
    steps: int,
    n_envs: int,
    given: dict[str, Any],
    for_kind: dict[str, Any],
) -> dict[str, Any]:
    """Return the defaults for a budget of `steps`, overridden by what the user has `given`.

    `for_kind` are the defaults that differ in this kind of game.
    """
    if training.is_random_search(algorithm):
        return {"policy": "MlpPolicy", **given}  # our defaults are for gradient descent
    accepted = hyperparameter_names(algorithm)
    policies = getattr(algorithm, "policy_aliases", {})
    if is_on_policy(algorithm):
        length = min(_rollout_length(task.horizon), steps // n_envs)
        specific = _on_policy(given.get("n_steps", max(length, 2)), n_envs)
    else:
        specific = _off_policy(task.horizon, steps, n_envs)
    inputs = "MultiInput" if isinstance(task.observation_space, Dict) else "Mlp"
    defaults: dict[str, Any] = {
        "policy": f"{inputs}{'Lstm' * _is_recurrent(algorithm)}Policy",
        "gamma": task.discount,
        "learning_rate": LinearSchedule(6e-3, 0.0, 1.0),
        "policy_kwargs": {
            "activation_fn": nn.ReLU,
            "optimizer_kwargs": {"fused": True, "eps": 1e-6},
        },
        **specific,
    }
    policy = policies.get("MlpPolicy")
    if policy and "n_quantiles" in parameters(policy):
        # The cost of the loss is quadratic in their number, and SB3's default is 200.
        defaults["policy_kwargs"]["n_quantiles"] = 8
    if isinstance(task.action_space, Box):
        _for_continuous_actions(defaults, accepted, bool(given.get("use_sde")))
    defaults |= for_kind | {
        "policy_kwargs": defaults["policy_kwargs"] | for_kind.get("policy_kwargs", {})
    }
    settings = {
        name: value for name, value in defaults.items() if name in accepted or name == "policy"
    }
    policy_kwargs = given.get("policy_kwargs")
    if policy_kwargs:
        given = {**given, "policy_kwargs": {**settings.get("policy_kwargs", {}), **policy_kwargs}}
        if "optimizer_class" in policy_kwargs and "optimizer_kwargs" not in policy_kwargs:
            given["policy_kwargs"].pop("optimizer_kwargs", None)  # the defaults are for Adam
    settings |= given
    if settings.get("action_noise") is not None:
        settings["action_noise"] = _action_noise(settings["action_noise"], task, n_envs)
    match settings.get("train_freq"):
        # SB3 counts episodes in a single env only. Ours last at most one horizon.
        case (episodes, "episode") if n_envs > 1:
            settings["train_freq"] = episodes * task.horizon
            settings.setdefault("gradient_steps", episodes * task.horizon)
    return settings


def for_any_env(
    algorithm: Callable[..., Any], task: LearningProblem, given: dict[str, Any]
) -> dict[str, Any]:
    """Return the changes for an `EnvGame`, whose steps are dear and whose rewards may be sparse."""
    policy_kwargs: dict[str, Any] = {"features_extractor_class": StandardisingExtractor}
    changes: dict[str, Any] = {"policy_kwargs": policy_kwargs}
    if _is_recurrent(algorithm):
        policy_kwargs["lstm_hidden_size"] = 64
    if not is_on_policy(algorithm):
        return changes
    changes["learning_rate"] = LinearSchedule(4e-3, 0.0, 1.0)
    if not isinstance(task.action_space, Box):
        return changes | {"gae_lambda": 0.7, "n_epochs": 4, "ent_coef": 0.05}
    if not given.get("use_sde"):
        policy_kwargs["log_std_init"] = -0.3
    return changes | {"gae_lambda": 0.95, "n_epochs": 8}


def for_own_crowd(
    algorithm: Callable[..., Any],
    horizon: int,
    steps: int,
    n_envs: int | None,
    given: dict[str, Any],
) -> tuple[int, dict[str, Any]]:
    """Return the envs and the hyperparameters for `steps` of players who are their own mean field.

    A small crowd biases the rewards. So there are many players, and a rollout is one episode.
    """
    players = min(steps // (_CROWD_ROLLOUTS * horizon), _CROWD_PLAYERS)
    n_envs = n_envs or max(players - players % _CROWD_BATCHES, players % _CROWD_BATCHES, 1)
    n_steps = given.get("n_steps", max(horizon, 2))
    rollout = n_steps * n_envs
    changes = {
        "n_steps": n_steps,
        "batch_size": _batch_size(rollout, max(rollout // _CROWD_BATCHES, _BATCH_SIZE)),
        "n_epochs": _CROWD_EPOCHS,
    }
    accepted = hyperparameter_names(algorithm)
    return n_envs, {name: value for name, value in changes.items() if name in accepted} | given


def suits_mirrored_sampling(
    algorithm: Callable[..., Any], envs: BatchedEnv, given: dict[str, Any]
) -> bool:
    """Return whether the policy is Gaussian, and the user has not chosen how it explores."""
    is_chosen = (
        given.get("use_sde")
        or given.get("ent_coef")
        or "log_std_init" in (given.get("policy_kwargs") or {})
    )
    is_gaussian = is_on_policy(algorithm) and isinstance(envs.task.action_space, Box)
    return is_gaussian and envs.num_envs > 1 and not is_chosen


def for_mirrored_sampling(settings: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """Return the changes that suit advantages with little noise, which need the critic less."""
    changes = {"gae_lambda": 0.9, "learning_rate": LinearSchedule(4e-3, 0.0, 1.0)}
    return {name: changes[name] for name in changes if name in settings and name not in given}


def for_small_budget(
    settings: dict[str, Any], task: LearningProblem, steps: int, n_envs: int
) -> dict[str, Any]:
    """Return the changes that give an actor and its critic enough updates in few `steps`."""
    is_actor_critic = isinstance(task.action_space, Box) and settings.get("train_freq") == 1
    if not is_actor_critic or "gradient_steps" in settings:
        return {}
    return {"gradient_steps": int(np.clip(_LEAST_UPDATES * n_envs // steps, 1, _MOST_REPEATS))}


def _action_noise(noise: object, task: LearningProblem, n_envs: int) -> ActionNoise:
    """Check `noise`, and turn standard deviations into SB3's Gaussian noise object."""
    if not isinstance(task.action_space, Box):
        raise InputError("action_noise needs continuous actions")
    shape = task.action_space.shape or (1,)
    if isinstance(noise, VectorizedActionNoise) and noise.n_envs != n_envs:
        noise = noise.base_noise  # SB3 makes a copy of it for each env
    if not isinstance(noise, ActionNoise):
        sigma = floats(noise, "action_noise")
        if sigma.shape not in ((), shape) or not (np.isfinite(sigma) & (sigma >= 0)).all():
            raise InputError(
                "action_noise must be an SB3 ActionNoise, a standard deviation, or one for each "
                f"coordinate of an action {shape}; not {brief(noise)}"
            )
        return NormalActionNoise(np.zeros(shape), np.full(shape, sigma))
    single = noise.base_noise if isinstance(noise, VectorizedActionNoise) else noise
    sample = copy.deepcopy(single)()
    if np.shape(sample) not in (shape, (1,)):
        raise InputError(
            f"action_noise has shape {np.shape(sample)}, and an action has shape {shape}"
        )
    return noise


def _for_continuous_actions(
    defaults: dict[str, Any], accepted: Container[str], use_sde: bool
) -> None:
    """Adjust `defaults` in place for continuous actions, which are scaled to [-1, 1]."""
    if "n_steps" in defaults:
        defaults["ent_coef"] = 0.0
        # gSDE's noise is a sum over the last layer's units, so each must contribute less.
        defaults["policy_kwargs"]["log_std_init"] = -2.0 if use_sde else -1.0
        # The noise of the last updates stays in a mean action, whereas an argmax would ignore it.
        defaults["learning_rate"] = LinearSchedule(2e-3, 0.0, 1.0)
        return
    defaults["policy_kwargs"]["net_arch"] = [64, 64]
    defaults["target_update_interval"] = 1  # here SB3 counts gradient steps
    if use_sde:
        defaults["policy_kwargs"]["clip_mean"] = 0.0  # it would keep actions from their bounds
    if "ent_coef" in accepted:
        defaults["ent_coef"] = "auto_0.05"
    else:
        defaults["action_noise"] = 0.3


def _batch_size(rollout: int, least: int) -> int:
    """Return the smallest size from `least` up that divides the `rollout`."""
    batches = next(k for k in range(max(rollout // least, 1), 0, -1) if rollout % k == 0)
    return rollout // batches


def _on_policy(n_steps: int, n_envs: int) -> dict[str, Any]:
    return {
        "n_steps": n_steps,
        "batch_size": _batch_size(n_steps * n_envs, _BATCH_SIZE),
        "n_epochs": 2,
        "gae_lambda": 0.5,
        "normalize_advantage": True,
        # Near equilibrium, actions differ by less than the noise. With this much entropy the policy
        # goes on trying them all, and the order of its logits follows that of their values.
        "ent_coef": 0.15,
    }


def _off_policy(horizon: int, steps: int, n_envs: int) -> dict[str, Any]:
    return {
        "buffer_size": min(steps, 1_000_000),
        "batch_size": _BATCH_SIZE,
        "train_freq": 1,
        "learning_starts": min(n_envs * horizon, steps // 10),
        "target_update_interval": n_envs,
        "tau": 0.2,
        "exploration_fraction": 0.2,
        "exploration_final_eps": 0.3,
    }
