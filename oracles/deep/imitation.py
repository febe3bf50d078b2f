"""Behaviour cloning: fitting a policy to a population's actions by maximum likelihood."""

from contextlib import closing
from typing import cast

import numpy as np
import torch
from stable_baselines3.common.policies import ActorCriticPolicy

from mfg_envs.envs.env_task import EnvTask
from mfg_envs.particles.spaces import Batch, take
from mfg_envs.particles.strategy import Mixture
from oracles.deep import training
from oracles.deep.sb3 import SB3Oracle
from oracles.deep.torch_scope import sb3_scope
from oracles.protocol import NETWORK, Arrays, Request

_UPDATES = 400
_BATCH_SIZE = 256
_LEARNING_RATE = 3e-3


def clone_behaviour(policy: ActorCriticPolicy, observations: Batch, actions: np.ndarray) -> None:
    """Fit `policy` to the `actions`, which are in its own units."""
    optimizer = torch.optim.Adam(policy.parameters(), _LEARNING_RATE)
    for _ in range(min(_UPDATES, len(actions))):
        rows = torch.randint(len(actions), (_BATCH_SIZE,)).numpy()
        seen, _ = policy.obs_to_tensor(take(observations, rows))
        taken = torch.as_tensor(actions[rows], device=policy.device)
        loss = -policy.get_distribution(seen).log_prob(taken).mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()


def imitating_start(oracle: SB3Oracle, request: Request, mixture: Mixture, players: int) -> Arrays:
    """Return a warm start for `oracle` in an `EnvGame`, cloned from `players` of a `mixture`."""
    steps = oracle._budget(request)
    with closing(oracle._envs(request, steps)) as envs, sb3_scope(1):
        model, setup, _ = oracle._build(envs, steps, request.seed % 2**32, {}, is_mirrored=False)
        setup.prepare(model)
        task = cast(EnvTask, envs.task)
        observations, actions = task.frozen.sample(task.population, mixture, players)
        if not (spaces := task.spaces).is_discrete:
            actions = (
                2 * (actions.reshape(len(actions), -1) - spaces.low) / (spaces.high - spaces.low)
                - 1
            )
        clone_behaviour(cast(ActorCriticPolicy, model.policy), observations, actions)
        return {NETWORK + name: array for name, array in training.weights_of(model).items()}
