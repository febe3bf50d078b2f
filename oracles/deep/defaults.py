"""Default hyperparameters that suit mean field games, for on-policy and off-policy algorithms.

They were tuned on PPO and DQN. Any other algorithm but ARS gets those of them that it accepts.
"""

import copy
from functools import partial

import numpy as np
from gymnasium.spaces import Box, Dict
from stable_baselines3.common.noise import ActionNoise, NormalActionNoise, VectorizedActionNoise
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.utils import LinearSchedule
from torch import nn

from mfg_envs import EnvGame, Game
from mfg_envs.core.task import LearningProblem
from mfg_envs.declared import episode_length
from mfg_envs.envs import BatchedEnv
from mfg_envs.kinds import AnyGame
from mfg_envs.names import parameters
from mfg_envs.validation import InputError, brief, floats
from oracles.deep.hyperparameters import Algorithm, Settings, hyperparameter_names
from oracles.deep.networks import StandardisingExtractor

_ROLLOUT_SIZE = 5000  # env steps, of all players together
_BATCH_SIZE = 500
# In a round of self-play in a particle game.
_SELF_PLAY_PLAYERS = 1000  # at most
_SELF_PLAY_ROLLOUTS = 6  # at least
_SELF_PLAY_BATCHES = 16  # in a rollout
_SELF_PLAY_EPOCHS = 4
_LEAST_EPISODES = 100
_OFF_POLICY_ENVS = 32  # in an EnvGame, where steps are dear beside updates
_LEAST_UPDATES = 400  # of SAC or TD3, in a best response
_MOST_REPEATS = 8  # updates for each step of the batched env
_falling = partial(LinearSchedule, end=0.0, end_fraction=1.0)  # a learning rate, down to zero
# Its advantages have little noise, so they need the critic less.
MIRRORED_SAMPLING = {"gae_lambda": 0.9, "learning_rate": _falling(4e-3)}


def is_on_policy(algorithm: Algorithm) -> bool:
    """Return whether `algorithm` learns from whole rollouts, as PPO and A2C do."""
    return isinstance(algorithm, type) and issubclass(algorithm, OnPolicyAlgorithm)


def is_off_policy(algorithm: Algorithm) -> bool:
    """Return whether `algorithm` learns from a replay buffer, as DQN and SAC do."""
    return isinstance(algorithm, type) and issubclass(algorithm, OffPolicyAlgorithm)


def is_random_search(algorithm: Algorithm) -> bool:
    """Return whether `algorithm` is Augmented Random Search (ARS; Mania et al., 2018).

    ARS plays whole episodes with each perturbation of the weights in turn. It is in sb3-contrib,
    which need not be installed.
    """
    return hasattr(algorithm, "evaluate_candidates")


def is_recurrent(algorithm: Algorithm) -> bool:
    policies = getattr(algorithm, "policy_aliases", {})
    return "MlpLstmPolicy" in policies and "MlpPolicy" not in policies


def can_imitate(algorithm: Algorithm) -> bool:
    """Return whether it is on-policy and has no memory, so that single steps can be cloned."""
    return is_on_policy(algorithm) and not is_recurrent(algorithm)


def _rollout_length(horizon: int) -> int:
    """Return an `n_steps` that divides the rollout's size and, if possible, covers an episode."""
    return next((length for length in (20, 25, 40, 50) if length >= horizon), 100)


def default_n_envs(algorithm: Algorithm, game: AnyGame, steps: int, given: Settings) -> int:
    """Return as many envs as fill a rollout, or as can finish an episode within `steps`."""
    if is_random_search(algorithm):
        return 1
    horizon = episode_length(game)
    if isinstance(game, EnvGame) and is_off_policy(algorithm):
        return max(min(_OFF_POLICY_ENVS, steps // horizon), 1)
    if is_on_policy(algorithm):
        length = given.get("n_steps", _rollout_length(horizon))
    else:
        length = _rollout_length(horizon // 2)
    # Without minibatches, as in A2C, a rollout is one update and so the size of a batch.
    rollout = _ROLLOUT_SIZE if "batch_size" in hyperparameter_names(algorithm) else _BATCH_SIZE
    return max(min(rollout // length, steps // max(length, horizon)), 1)


def least_steps(algorithm: Algorithm, horizon: int, n_envs: int | None, given: Settings) -> int:
    """Return the smallest budget that holds a rollout and some whole episodes, and that trains."""
    episodes = (n_envs or _LEAST_EPISODES) * horizon
    rollout = (n_envs or 1) * given.get("n_steps", 1)
    usual = _ROLLOUT_SIZE if is_on_policy(algorithm) else 2 * _ROLLOUT_SIZE  # in the same time
    return int(max(usual, episodes, rollout, 2 * given.get("learning_starts", 0)))


def settings_for(
    algorithm: Algorithm, envs: BatchedEnv, steps: int, given: Settings, changes: Settings
) -> Settings:
    """Return the arguments of `algorithm`, for a round of `steps` in `envs`.

    Args:
        given: The user's hyperparameters, which override all else.
        changes: The defaults that differ in this kind of game.
    """
    if is_random_search(algorithm):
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
        return {"policy": "MlpPolicy", **given}  # our defaults are for gradient descent
    task = envs.task
    n_envs = envs.num_envs
    accepted = hyperparameter_names(algorithm)
    inputs = "MultiInput" if isinstance(task.observation_space, Dict) else "Mlp"
    adam = {"fused": True, "eps": 1e-6}
    defaults: Settings = {
        "policy": f"{inputs}LstmPolicy" if is_recurrent(algorithm) else f"{inputs}Policy",
        "gamma": task.discount,
        "learning_rate": _falling(6e-3),
        "policy_kwargs": {"activation_fn": nn.ReLU, "optimizer_kwargs": adam},
    }
    policy = getattr(algorithm, "policy_aliases", {}).get("MlpPolicy")
    if policy and "n_quantiles" in parameters(policy):
        # The cost of the loss is quadratic in their number, and SB3's default is 200.
        defaults["policy_kwargs"]["n_quantiles"] = 8
    if is_on_policy(algorithm):
        defaults = _updated(defaults, _on_policy(envs, steps, given))
    else:
        defaults = _updated(defaults, _off_policy(envs, steps, given, accepted))
    defaults = _updated(defaults, changes)
    if "optimizer_class" in (given.get("policy_kwargs") or {}):
        del defaults["policy_kwargs"]["optimizer_kwargs"]  # which are for Adam
    settings = _updated({"policy": defaults["policy"]} | _accepted(algorithm, defaults), given)
    if settings.get("action_noise") is not None:
        settings["action_noise"] = _action_noise(settings["action_noise"], task, n_envs)
    match settings.get("train_freq"):
        # SB3 counts episodes in a single env only. Ours last at most one horizon.
        case (episodes, "episode") if n_envs > 1:
            settings["train_freq"] = episodes * task.horizon
            settings.setdefault("gradient_steps", episodes * task.horizon)
    if isinstance(task.action_space, Box) and settings.get("train_freq") == 1:
        # An actor and its critic need enough updates, however few the steps.
        repeats = int(np.clip(_LEAST_UPDATES * n_envs // steps, 1, _MOST_REPEATS))
        settings.setdefault("gradient_steps", repeats)
    return settings


def _accepted(algorithm: Algorithm, settings: Settings) -> Settings:
    names = hyperparameter_names(algorithm)
    return {name: value for name, value in settings.items() if name in names}


def _updated(settings: Settings, changes: Settings) -> Settings:
    """Return `settings | changes`, in which the two `policy_kwargs` are merged too."""
    updated = settings | changes
    if changes.get("policy_kwargs"):
        updated["policy_kwargs"] = settings.get("policy_kwargs", {}) | changes["policy_kwargs"]
    return updated


def _on_policy(envs: BatchedEnv, steps: int, given: Settings) -> Settings:
    length = min(_rollout_length(envs.task.horizon), steps // envs.num_envs)
    n_steps = given.get("n_steps", max(length, 2))
    defaults = {
        "n_steps": n_steps,
        "batch_size": _batch_size(n_steps * envs.num_envs, _BATCH_SIZE),
        "n_epochs": 2,
        "gae_lambda": 0.5,
        "normalize_advantage": True,
        # Near equilibrium, actions differ by less than the noise. With this much entropy the policy
        # goes on trying them all, and the order of its logits follows that of their values.
        "ent_coef": 0.15,
    }
    if isinstance(envs.task.action_space, Box):  # which is scaled to [-1, 1]
        defaults["ent_coef"] = 0.0
        # gSDE's noise is a sum over the last layer's units, so each must contribute less.
        defaults["policy_kwargs"] = {"log_std_init": -2.0 if given.get("use_sde") else -1.0}
        # The noise of the last updates stays in a mean action, whereas an argmax would ignore it.
        defaults["learning_rate"] = _falling(2e-3)
    return defaults


def _off_policy(envs: BatchedEnv, steps: int, given: Settings, accepted: Settings) -> Settings:
    defaults: Settings = {
        "buffer_size": min(steps, 1_000_000),
        "batch_size": _BATCH_SIZE,
        "train_freq": 1,
        "learning_starts": min(envs.num_envs * envs.task.horizon, steps // 10),
        "target_update_interval": envs.num_envs,
        "tau": 0.2,
        "exploration_fraction": 0.2,
        "exploration_final_eps": 0.3,
    }
    if isinstance(envs.task.action_space, Box):
        defaults["policy_kwargs"] = {"net_arch": [64, 64]}
        defaults["target_update_interval"] = 1  # here SB3 counts gradient steps
        if given.get("use_sde"):
            defaults["policy_kwargs"]["clip_mean"] = 0.0  # it would keep actions from their bounds
        if "ent_coef" in accepted:
            defaults["ent_coef"] = "auto_0.05"
        else:
            defaults["action_noise"] = 0.3
    return defaults


def for_env_game(algorithm: Algorithm, task: LearningProblem, given: Settings) -> Settings:
    """Return the changes for an `EnvGame`, whose steps are dear and whose rewards may be sparse."""
    if is_random_search(algorithm):
        raise InputError("ARS would miscount episodes that end early: in an EnvGame, use ppo")
    policy_kwargs: Settings = {"features_extractor_class": StandardisingExtractor}
    changes: Settings = {"policy_kwargs": policy_kwargs}
    if is_recurrent(algorithm):
        policy_kwargs["lstm_hidden_size"] = 64
    if not is_on_policy(algorithm):
        return _updated(changes, _replaying(task))
    changes["learning_rate"] = _falling(4e-3)
    if not isinstance(task.action_space, Box):
        return changes | {"gae_lambda": 0.7, "n_epochs": 4, "ent_coef": 0.05}
    if not given.get("use_sde"):
        policy_kwargs["log_std_init"] = -0.3
    return changes | {"gae_lambda": 0.95, "n_epochs": 8}


def _replaying(task: LearningProblem) -> Settings:
    """Return the changes for an off-policy algorithm in an `EnvGame`."""
    changes = {"batch_size": 256, "learning_starts": 0, "learning_rate": _falling(3e-3)}
    if isinstance(task.action_space, Box):
        return changes | {"gradient_steps": 3, "policy_kwargs": {"net_arch": [128, 64]}}
    # Values vary smoothly with a vector of real numbers, so a smooth activation fits them better.
    activation = nn.SiLU if isinstance(task.observation_space, Box) else nn.ReLU
    return changes | {
        "policy_kwargs": {"net_arch": [128, 64, 64], "activation_fn": activation},
        "gradient_steps": 4,
        "tau": 0.3,
        # Whoever explores repeats an action for a while, so low rates are enough.
        "exploration_initial_eps": 0.15,
        "exploration_final_eps": 0.01,
        "exploration_fraction": 0.5,
    }


def for_self_play(
    algorithm: Algorithm, horizon: int, steps: int, n_envs: int | None, given: Settings
) -> tuple[int, Settings]:
    """Return the envs and the hyperparameters for `steps` of players who are their own mean field.

    A small crowd biases the rewards. So there are many players, and a rollout is one episode.
    """
    players = min(steps // (_SELF_PLAY_ROLLOUTS * horizon), _SELF_PLAY_PLAYERS)
    n_envs = n_envs or max(players - players % _SELF_PLAY_BATCHES, players % _SELF_PLAY_BATCHES, 1)
    n_steps = given.get("n_steps", max(horizon, 2))
    rollout = n_steps * n_envs
    changes = {
        "n_steps": n_steps,
        "batch_size": _batch_size(rollout, max(rollout // _SELF_PLAY_BATCHES, _BATCH_SIZE)),
        "n_epochs": _SELF_PLAY_EPOCHS,
    }
    return n_envs, _accepted(algorithm, changes) | given


def for_master(
    algorithm: Algorithm, game: Game, steps: int, n_envs: int | None, given: Settings
) -> tuple[int, Settings]:
    """Return the envs and the hyperparameters for `steps` of a master policy.

    A rollout holds whole episodes, since the next one has other starts.
    """
    horizon = episode_length(game)
    n_steps = given.get("n_steps", max(horizon, 2))
    accepted = hyperparameter_names(algorithm)
    rollout = min(_ROLLOUT_SIZE if "batch_size" in accepted else _BATCH_SIZE, steps)
    n_envs = n_envs or max(rollout // n_steps // 8 * 8, game.n_populations)
    if n_steps % horizon or n_envs < game.n_populations:
        raise InputError(
            f"for a master policy, n_steps must be a multiple of the horizon, {horizon}, and "
            "n_envs at least the number of populations"
        )
    return n_envs, _accepted(algorithm, {"n_steps": n_steps, "gae_lambda": 0.7}) | given


def suits_mirrored_sampling(algorithm: Algorithm, envs: BatchedEnv, given: Settings) -> bool:
    """Return whether the policy is Gaussian, and the user has not chosen how it explores."""
    policy_kwargs = given.get("policy_kwargs") or {}
    is_chosen = given.get("use_sde") or given.get("ent_coef") or "log_std_init" in policy_kwargs
    is_gaussian = is_on_policy(algorithm) and isinstance(envs.task.action_space, Box)
    return is_gaussian and envs.num_envs > 1 and not is_chosen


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


def _batch_size(rollout: int, least: int) -> int:
    """Return the smallest size from `least` up that divides the `rollout`."""
    batches = next(k for k in range(max(rollout // least, 1), 0, -1) if rollout % k == 0)
    return rollout // batches
