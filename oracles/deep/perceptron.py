"""The fast path: an SB3 policy that is a plain multilayer perceptron becomes a `Network`."""

from contextlib import suppress
from typing import cast

import numpy as np
import torch

from mfg_envs.inputs.checks import Floats, InputError
from mfg_envs.particles.network import Network
from mfg_envs.particles.rules import CheckedParticleGame
from oracles.deep.policy import SB3Policy
from oracles.deep.scaling import Scaling

_LIBRARIES = ("torch", "stable_baselines3", "sb3_contrib")


def as_network(
    policy: SB3Policy, scaling: Scaling, rules: CheckedParticleGame, observations: Floats
) -> Network | None:
    """Return a network that acts as the greedy `policy` does on `observations`, if there is one."""
    modules = list(policy.module.modules())
    if any(type(module).__module__.partition(".")[0] not in _LIBRARIES for module in modules):
        return None  # a user's `forward` may do more than its layers show
    called: list[torch.nn.Module] = []
    leaves = [module for module in modules if not list(module.children())]
    hooks = [leaf.register_forward_hook(lambda leaf, *_: called.append(leaf)) for leaf in leaves]
    expected, _ = policy.predict(observations)
    for hook in hooks:
        hook.remove()
    for layers in (called, called[:-1]):  # SAC's last layer gives its noise
        with suppress(InputError):
            network = _in_game_units(Network.from_torch(*layers), policy, scaling, rules)
            if _acts_alike(network, rules, observations, expected):
                return network.in_game(rules)
    return None


def _in_game_units(
    network: Network, policy: SB3Policy, scaling: Scaling, rules: CheckedParticleGame
) -> Network:
    """Fold the scaling of observations into the network's input, and of actions into its output."""
    weight, bias = (array.astype(float) for array in network.layers[-1])
    output = "tanh"
    if rules.is_discrete:  # take the mean over quantiles, if there are any
        output = "argmax"
        weight = weight.reshape(-1, rules.outputs, weight.shape[1]).mean(axis=0)
        bias = bias.reshape(-1, rules.outputs).mean(axis=0)
    elif not policy.module.squash_output:
        output = "clip"
        half_range = (rules.high - rules.low) / 2
        weight = half_range[:, None] * weight
        bias = rules.low + half_range * (bias + 1)
    return Network(
        [*network.layers[:-1], (weight, bias)],
        activation=network.activation,
        output=output,
        shift=cast(Floats, scaling.shift),
        scale=cast(Floats, scaling.scale),
    )


def _acts_alike(
    network: Network, rules: CheckedParticleGame, observations: Floats, expected: np.ndarray
) -> bool:
    actions, _ = network.act_on(rules, observations, np.random.default_rng(0))
    if not rules.is_discrete:
        errors = np.abs(actions - expected).reshape(len(actions), -1)
        return bool((errors <= 1e-4 * (rules.high - rules.low)).all())
    outputs = network(observations)  # rounding may break a tie either way
    gaps = (outputs * (rules.indicators(actions) - rules.indicators(expected))).sum(axis=1)
    return bool((gaps <= 1e-4 * np.abs(outputs).max()).all())
