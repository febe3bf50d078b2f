"""Behaviour cloning: fitting a policy to a population's actions by maximum likelihood."""

from typing import Any, NamedTuple, cast

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import PPO
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.ppo import MlpPolicy, MultiInputPolicy

from mfg_envs.core.crowd import fixed_sample
from mfg_envs.core.policy import Mixture
from mfg_envs.core.spaces import Batch, take
from mfg_envs.env_games.frozen import EnvTask
from mfg_envs.envs import BatchedEnv
from mfg_envs.validation import Floats
from oracles.base import NETWORK, Arrays, Request
from oracles.deep import training
from oracles.deep.learner import Learner
from oracles.deep.networks import StandardisingExtractor, fit_extractors, masked_policy
from oracles.deep.policy import sb3_scope
from oracles.deep.vec_env import BatchedVecEnv

_LEARNING_RATE = 5e-3
_QUICK_UPDATES = 400  # for a warm start
_UPDATES = 4000
_BATCH_SIZE = 512
_NO_NOISE = -20.0  # a log standard deviation


class Demonstrations(NamedTuple):
    """Observations, the action at each or the probabilities of `Discrete` ones, and any weights."""

    observations: Batch
    actions: np.ndarray
    weights: Floats | None = None


def clone_behaviour(policy: ActorCriticPolicy, shown: Demonstrations, updates: int) -> None:
    """Fit `policy` to discrete actions by cross-entropy, or to continuous ones by least squares."""
    optimizer = torch.optim.Adam(policy.parameters(), _LEARNING_RATE, fused=True)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, updates)
    weights = np.ones(len(shown.actions)) if shown.weights is None else shown.weights
    edges = np.cumsum(weights) / weights.sum()
    for _ in range(updates):
        quantiles = (np.arange(_BATCH_SIZE) + torch.rand(_BATCH_SIZE).numpy()) / _BATCH_SIZE
        rows = np.searchsorted(edges[:-1], quantiles)  # a stratified sample
        seen, _ = policy.obs_to_tensor(take(shown.observations, rows))
        taken = torch.as_tensor(shown.actions[rows], device=policy.device)
        distribution: Any = policy.get_distribution(seen)
        if isinstance(policy.action_space, spaces.Box):
            loss = (distribution.mode() - taken.reshape(len(rows), -1)).square().mean()
        elif taken.is_floating_point():
            loss = -(taken * distribution.distribution.logits).sum(dim=1).mean()
        else:
            loss = -distribution.log_prob(taken).mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()


def _from_minus_one_to_one(actions: np.ndarray, low: Floats, high: Floats) -> Floats:
    return 2 * (actions.reshape(len(actions), -1) - low) / (high - low) - 1


def cloned_model(envs: BatchedEnv, shown: Demonstrations, seed: int) -> PPO:
    """Return a model that acts in `envs` as `shown`, in the env's own units."""
    base = MultiInputPolicy if isinstance(shown.observations, dict) else MlpPolicy
    network = {
        "features_extractor_class": StandardisingExtractor,
        "net_arch": [128, 128],
        "activation_fn": torch.nn.SiLU,
    }
    with sb3_scope(1):
        model = PPO(
            masked_policy(PPO, base) if envs.task.is_masked else base,
            BatchedVecEnv(envs),
            gamma=envs.task.discount,
            policy_kwargs=network,
            seed=seed,
            device="cpu",
        )
        policy = model.policy
        fit_extractors(policy, take(shown.observations, fixed_sample(len(shown.actions), 5000)))
        if not isinstance(space := model.action_space, spaces.Box):
            clone_behaviour(policy, shown, _UPDATES)
            return model
        low, high = np.reshape([space.low, space.high], (2, -1)).astype(float)
        scaled = _from_minus_one_to_one(shown.actions, low, high)
        clone_behaviour(policy, shown._replace(actions=scaled), _UPDATES)
        head: Any = policy.action_net  # which now gets the env's units
        head.weight.data *= torch.as_tensor((high - low) / 2)[:, None]
        head.bias.data[:] = torch.as_tensor(
            low + (head.bias.detach().numpy() + 1) * (high - low) / 2
        )
        policy.log_std.data[:] = _NO_NOISE
        return model


def imitating_start(learner: Learner, request: Request, mixture: Mixture, players: int) -> Arrays:
    """Return a warm start for `learner` in an `EnvGame`, cloned from `players` of a `mixture`."""
    steps = learner.budget(request)
    with learner.trainer(request, steps, steps, {}) as trainer:
        model = trainer.model
        trainer.setup.prepare(model)
        task = cast(EnvTask, trainer.envs.task)
        observations, actions = task.frozen.sample(task.population, mixture, players)
        if not task.spaces.is_discrete:
            actions = _from_minus_one_to_one(actions, task.spaces.low, task.spaces.high)
        shown = Demonstrations(observations, actions)
        clone_behaviour(
            cast(ActorCriticPolicy, model.policy), shown, min(_QUICK_UPDATES, len(actions))
        )
        return {NETWORK + name: array for name, array in training.weights_of(model).items()}
