"""Behaviour cloning: fitting a policy to a population's actions by maximum likelihood."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import PPO
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.preprocessing import is_image_space, is_image_space_channels_first
from stable_baselines3.common.torch_layers import NatureCNN

from mfg_envs.core.crowd import fixed_sample
from mfg_envs.core.policy import Network
from mfg_envs.core.spaces import Batch, Spaces, take
from mfg_envs.env_games.steps import StepBatch
from mfg_envs.env_games.task import EnvTask
from mfg_envs.envs import BatchedEnv
from mfg_envs.validation import Floats, InputError
from oracles.deep import networks
from oracles.deep.policy import sb3_scope
from oracles.deep.vec_env import BatchedVecEnv

_LEARNING_RATE = 5e-3
_QUICK_UPDATES = 250  # for a warm start
_UPDATES = 4000
_COMPARED_STEPS = 10_000  # of each stored batch
_BEST_SHARE = 0.01
_BATCH_SIZE = 512
_NO_NOISE = -20.0  # a log standard deviation
_WIDTH = 128  # of the two hidden layers of a cloned model
_PENALTY = 2.0**20  # on the logit of a forbidden action, which leaves a probability of exactly 0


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


def _for_stock_extractor(space: Any) -> spaces.Space:
    """Return `space`, in which an image that is too small for NatureCNN is plain numbers."""
    if isinstance(space, spaces.Dict):
        if taken := [key for key in space if hasattr(torch.nn.ModuleDict(), key)]:
            raise InputError(f"SB3's own extractor cannot take the observation keys {taken}")
        return spaces.Dict([(key, _for_stock_extractor(part)) for key, part in space.items()])
    if is_image_space(space):
        sides = space.shape[1:] if is_image_space_channels_first(space) else space.shape[:2]
        if min(sides) < networks.LEAST_SIDE:
            return spaces.Box(0, 255, space.shape)
    return space


def _stock_model(env: BatchedVecEnv, widths: list[int], activation: str, seed: int) -> PPO:
    """Return an untrained model. Each hidden layer has a further unit for each entry of a mask."""
    task = env.envs.task
    name = "MultiInputPolicy" if isinstance(env.observation_space, spaces.Dict) else "MlpPolicy"
    mask_size = spaces.flatdim(env.action_space) if task.is_masked else 0
    layers = {"pi": [width + mask_size for width in widths], "vf": widths}
    network = {"net_arch": layers, "activation_fn": getattr(torch.nn, activation)}
    return PPO(name, env, gamma=task.discount, policy_kwargs=network, seed=seed, device="cpu")


def model_of(network: Network, envs: BatchedEnv, seed: int) -> PPO:
    """Return a model of stock SB3 classes that acts in `envs` as a softmax `network` does."""
    widths = [len(bias) for _, bias in network.layers[:-1]]
    with sb3_scope(1):
        model = _stock_model(BatchedVecEnv(envs), widths, network.activation, seed)
    _write_layers(network.layers, model.policy)
    return model


def cloned_model(envs: BatchedEnv, shown: Demonstrations, seed: int) -> PPO:
    """Return a model of stock SB3 classes that acts in `envs` as `shown`, in the env's units.

    A policy with our standardisation and masking is fitted, and then written into the model.
    """
    env = BatchedVecEnv(envs)
    env.observation_space = _for_stock_extractor(env.observation_space)
    with sb3_scope(1):
        model = _stock_model(env, [_WIDTH] * 2, "SiLU", seed)
        base: Any = model.policy_class
        fitted = (networks.with_mixin("Masked", base) if envs.task.is_masked else base)(
            model.observation_space,
            model.action_space,
            model.lr_schedule,
            net_arch=[_WIDTH] * 2,
            activation_fn=torch.nn.SiLU,
            features_extractor_class=networks.StandardisingExtractor,
        )
        sample = take(shown.observations, fixed_sample(len(shown.actions), 5000))
        networks.fit_extractors(fitted, sample)
        if isinstance(space := model.action_space, spaces.Box):
            low, high = np.reshape([space.low, space.high], (2, -1)).astype(float)
            scaled = _from_minus_one_to_one(shown.actions, low, high)
            clone_behaviour(fitted, shown._replace(actions=scaled), _UPDATES)
            head = fitted.action_net  # which now gets the env's units
            head.weight.data *= torch.as_tensor((high - low) / 2)[:, None]
            bias = head.bias.detach().numpy()
            head.bias.data[:] = torch.as_tensor(low + (bias + 1) * (high - low) / 2)
            model.policy.log_std.data[:] = _NO_NOISE
        else:
            clone_behaviour(fitted, shown, _UPDATES)
        _write_actor(fitted, model.policy)
        return model


def _actor_layers(policy: Any) -> list[Any]:
    return [*policy.mlp_extractor.policy_net[::2], policy.action_net]


@torch.no_grad()
def _write_actor(fitted: Any, stock: Any) -> None:
    """Make the `stock` policy act as the `fitted` one, whose first layer absorbs its scaling."""
    extractor = fitted.features_extractor
    first = _actor_layers(fitted)[0]
    for (key, columns), part in zip(extractor.columns.items(), extractor.parts, strict=True):
        if isinstance(part, NatureCNN):
            stock.features_extractor.extractors[key].load_state_dict(part.state_dict())
        elif hasattr(part, "shift"):
            first.weight[:, columns] /= part.scale
            first.bias -= first.weight[:, columns].double() @ part.shift.double()
    layers = [(layer.weight, layer.bias) for layer in _actor_layers(fitted)]
    _write_layers(layers, stock, extractor.columns.get(networks.MASK))


@torch.no_grad()
def _write_layers(layers: Sequence[Any], stock: Any, mask_columns: slice | None = None) -> None:
    """Give the `stock` policy's actor these weights and biases.

    Its further units each stand for an action. They are 0 if the mask allows it, and else positive,
    and the last layer turns that into a penalty. By default the mask ends the observation.
    """
    for (weight, bias), target in zip(layers, _actor_layers(stock), strict=True):
        outputs, inputs = weight.shape
        target.weight.zero_()[:outputs, :inputs] = torch.as_tensor(weight)
        target.bias.zero_()[:outputs] = torch.as_tensor(bias)
    first, *middle, head = _actor_layers(stock)
    if size := len(first.bias) - len(layers[0][1]):
        further = slice(-size, None)
        first.weight[further, mask_columns or further] = -_PENALTY * torch.eye(size)
        first.bias[further] = _PENALTY
        for layer in middle:
            layer.weight[further, further] = torch.eye(size)
        head.weight[:, further] = -_PENALTY * torch.eye(size)


def imitate(model: Any, spaces: Spaces, observations: Batch, actions: np.ndarray) -> None:
    """Quickly fit an on-policy `model` of an `EnvGame` to `actions` in the env's own units."""
    if not spaces.is_discrete:
        actions = _from_minus_one_to_one(actions, spaces.low, spaces.high)
    updates = min(_QUICK_UPDATES, len(actions))
    clone_behaviour(model.policy, Demonstrations(observations, actions), updates)


def best_steps(task: EnvTask, stored: Sequence[StepBatch]) -> tuple[Batch, np.ndarray]:
    """Return the observations and actions of the steps after which a player earned the most.

    They are the best of each time, against the task's mean field. Cloning them is self-imitation
    (Oh et al., 2018), with which a learner begins where exploration has found a rare reward.
    """
    steps = np.concatenate([batch.steps[:_COMPARED_STEPS] for batch in stored])
    has_ended = steps["terminated"] | steps["truncated"] | (steps["time"] + 1 == task.horizon)
    goes_on = np.append(np.diff(steps["time"]) == 1, False)
    returns = np.zeros(len(steps) + 1)
    best = []
    for t in reversed(range(task.horizon)):
        rows = np.flatnonzero(steps["time"] == t)
        now = steps[rows]
        rewards = task.priced_again(now, now["time"])
        later = np.where(goes_on[rows], returns[rows + 1], np.nan)  # unknown, if it was cut short
        returns[rows] = rewards + task.discount * np.where(has_ended[rows], 0, later)
        known = rows[~np.isnan(returns[rows])]
        ranked = known[np.argsort(-returns[known], kind="stable")]
        best.append(ranked[: math.ceil(_BEST_SHARE * len(ranked))])
    chosen = steps[np.concatenate(best)]
    return task.spaces.observed(chosen["observation"], chosen["time"]), chosen["action"].copy()
