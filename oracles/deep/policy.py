"""A Stable-Baselines3 policy apart from its model, which is stored without pickle.

It can often be copied to a NumPy `Network`. The end of the file has the settings of torch that
training and acting need.
"""

import json
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import InitVar, dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.utils import ConstantSchedule
from torch.distributions import Distribution

from mfg_envs.core.engine import seeded_globally
from mfg_envs.core.policy import Memory, Network, Step
from mfg_envs.core.spaces import Batch, batch_size
from mfg_envs.names import class_name, named_class
from mfg_envs.particles.checked import CheckedParticleGame
from mfg_envs.validation import Floats, InputError, brief
from oracles.base import entries_under
from oracles.deep.hyperparameters import hyperparameter_names
from oracles.deep.networks import MIXINS, with_mixin
from oracles.deep.vec_env import Scaling

_LIBRARIES = ("torch", "stable_baselines3", "sb3_contrib")
_FOR_TRAINING = ("lr_schedule", "optimizer_class", "optimizer_kwargs")
# The arguments that build each kind of space. They are attributes of it too.
_SPACES = {
    "Box": ("low", "high", "shape", "dtype"),
    "Discrete": ("n",),
    "MultiDiscrete": ("nvec",),
    "MultiBinary": ("n",),
    "Dict": ("spaces",),
}


@dataclass(eq=False, repr=False)
class SB3Policy:
    """A policy that is built on the CPU from its class, its `arguments` and its `weights`.

    Attributes:
        scaling: the units that it was trained in.
        is_greedy: whether it always takes its deterministic action.
        temperature: if it is above zero, actions are drawn from the softmax of Q-values over it.
    """

    policy_class: type[BasePolicy]
    arguments: dict[str, Any]
    weights: InitVar[Mapping[str, np.ndarray]]
    scaling: Scaling
    is_greedy: bool
    temperature: float = 0.0

    def __post_init__(self, weights: Mapping[str, np.ndarray]) -> None:
        policy_class, arguments = self.policy_class, self.arguments
        self.trained_on: spaces.Space = arguments["observation_space"]
        self.action_space = arguments["action_space"] if self.scaling.low is None else None
        if "lr_schedule" in hyperparameter_names(policy_class):
            arguments = arguments | {"lr_schedule": ConstantSchedule(0.0)}
        with sb3_scope(1), torch.no_grad():
            self.module = policy_class(**arguments)
            try:
                self.module.load_state_dict({k: torch.tensor(w) for k, w in weights.items()})
            except RuntimeError as error:
                raise InputError(
                    f"{policy_class.__name__} cannot be built again from its arguments: {error}. "
                    "If you gave a policy, give its whole model"
                ) from None

    @classmethod
    def of(cls, source: Any, scaling: Scaling | None = None, is_greedy: bool = False) -> Self:
        """Copy a policy, or a model's. By default the `scaling` is that of its `VecNormalize`."""
        is_model = isinstance(source, BaseAlgorithm)
        policy = source.policy if is_model else source
        accepted = hyperparameter_names(type(policy))
        # SB3's own list of a policy's arguments leaves some out.
        found = {name: vars(policy)[name] for name in accepted if name in vars(policy)}
        found |= policy._get_constructor_parameters()
        if hasattr(policy, "lstm_hidden_state_shape"):
            found["n_lstm_layers"], _, found["lstm_hidden_size"] = policy.lstm_hidden_state_shape
        found = {name: value for name, value in found.items() if name in accepted}
        if is_model:  # which knows exactly what it built the policy with
            spaces_and_noise = ("observation_space", "action_space", "use_sde")
            found = {k: found[k] for k in spaces_and_noise if k in found} | source.policy_kwargs
        arguments = {name: value for name, value in found.items() if name not in _FOR_TRAINING}
        weights = {name: w.detach().cpu().numpy() for name, w in policy.state_dict().items()}
        units = scaling or Scaling.of(source.get_vec_normalize_env() if is_model else None)
        return cls(type(policy), arguments, weights, units, is_greedy)

    def predict(
        self,
        observation: Batch,
        state: Memory = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = False,
    ) -> Step:
        """Act as a `Policy`."""
        deterministic = deterministic or self.is_greedy
        seen = self.scaling.standardise(observation)
        if self.temperature and not deterministic:
            logits = action_scores(self.module, seen) / self.temperature
            return torch.distributions.Categorical(logits=logits).sample().numpy(), None
        if self.arguments.get("use_sde") and not deterministic:
            with torch.no_grad():
                self.module.reset_noise(batch_size(seen))  # type: ignore[operator]
        actions, state = self.module.predict(seen, state, episode_start, deterministic)
        return self.scaling.in_game_units(actions), state

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the weights, and all else as JSON text."""
        settings = [type(self.module), self.arguments, vars(self.scaling), self.is_greedy]
        weights = {f"weights/{name}": w.numpy() for name, w in self.module.state_dict().items()}
        text = np.array(json.dumps(settings, default=_encode))
        return {"settings": text, "temperature": np.array(self.temperature), **weights}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        """The inverse of `arrays`."""
        settings = json.loads(str(arrays["settings"]), object_hook=_decode)
        policy_class, arguments, scaling, is_greedy = settings
        weights = entries_under("weights/", arrays)
        temperature = float(arrays.get("temperature", 0))
        return cls(policy_class, arguments, weights, Scaling(**scaling), is_greedy, temperature)


@torch.no_grad()
def action_scores(policy: Any, observations: Batch) -> torch.Tensor:
    """Return an SB3 policy's Q-values of `Discrete` actions, or else its logits, (n, A)."""
    tensors, _ = policy.obs_to_tensor(observations)
    if hasattr(policy, "q_net"):
        return policy.q_net(tensors)
    if hasattr(policy, "quantile_net"):
        return policy.quantile_net(tensors).mean(dim=1)
    return policy.get_distribution(tensors).distribution.logits


def probabilities(policy: Any, observations: Batch) -> Floats:
    """Return the probability that an SB3 `policy` gives each `Discrete` action, (n, A)."""
    policy.set_training_mode(False)
    with sb3_scope(1), torch.no_grad():
        distribution = policy.get_distribution(policy.obs_to_tensor(observations)[0]).distribution
        return distribution.logits.double().softmax(dim=1).cpu().numpy()


def _encode(value: object) -> object:
    """Return the JSON form of an argument that is no number, text, list or table."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.dtype):
        return str(value)
    if isinstance(value, np.ndarray):
        return {"$array": [value.tolist(), value.dtype]}
    if isinstance(value, spaces.Space) and (kind := type(value).__name__) in _SPACES:
        arguments = {name: getattr(value, name) for name in _SPACES[kind]}
        if isinstance(value, spaces.Box):
            low, high = value.low, value.high
            if np.unique([low, high]).size <= 2 and (low < high).all():  # as of an image
                arguments |= {"low": low.flat[0], "high": high.flat[0]}
        if isinstance(value, spaces.Dict):
            arguments = {"spaces": list(value.items())}  # which keeps their order
        return {"$space": [kind, arguments]}
    if isinstance(value, type) and issubclass(value, torch.nn.Module):
        if hasattr(value, "mixed_from"):
            return {"$mixin": value.mixed_from}
        return {"$module": class_name(value)}
    if isinstance(value, partial):
        return {"$partial": [value.func, value.args, value.keywords]}
    raise InputError(
        f"it has the argument {brief(value)}. Give numbers, text, "
        "arrays, subclasses of torch.nn.Module or a functools.partial of one; or call egta.solve"
    )


def _decode(table: dict[str, Any]) -> object:
    """The inverse of `_encode`. It yields no callable other than a torch module's class."""
    match table:
        case {"$array": [entries, dtype]}:
            return np.array(entries, dtype)
        case {"$space": [kind, arguments]} if kind in _SPACES:
            return getattr(spaces, kind)(**arguments)
        case {"$module": name}:
            if not issubclass(module := named_class(name), torch.nn.Module):
                raise InputError(f"the policy names {name}, which is no torch module")
            return module
        case {"$mixin": [name, type() as base]} if name in MIXINS:
            return with_mixin(name, base)
        case {"$partial": [module, arguments, options]}:
            return partial(module, *arguments, **options)
    return table


def as_network(policy: SB3Policy, game: CheckedParticleGame, seen: Floats) -> Network | None:
    """Return a network that acts as the greedy `policy` does on `seen`, if there is one."""
    modules = list(policy.module.modules())
    if any(type(module).__module__.partition(".")[0] not in _LIBRARIES for module in modules):
        return None  # a user's `forward` may do more than its layers show
    called: list[torch.nn.Module] = []
    leaves = [module for module in modules if not list(module.children())]
    hooks = [leaf.register_forward_hook(lambda leaf, *_: called.append(leaf)) for leaf in leaves]
    expected, _ = policy.predict(seen)
    for hook in hooks:
        hook.remove()
    for layers in (called, called[:-1]):  # SAC's last layer gives its noise
        with suppress(InputError):
            network = _in_game_units(Network.from_torch(*layers), policy, game)
            if _acts_alike(network, game, seen, expected):
                return network.in_game(game)
    return None


def _in_game_units(network: Network, policy: SB3Policy, game: CheckedParticleGame) -> Network:
    """Fold the scaling of observations into the network's input, and of actions into its output."""
    weight, bias = (array.astype(float) for array in network.layers[-1])
    output = "tanh"
    if game.is_discrete:  # take the mean over quantiles, if there are any
        output = "argmax"
        weight = weight.reshape(-1, game.outputs, weight.shape[1]).mean(axis=0)
        bias = bias.reshape(-1, game.outputs).mean(axis=0)
    elif not policy.module.squash_output:
        output = "clip"
        half_range = (game.high - game.low) / 2
        weight = half_range[:, None] * weight
        bias = game.low + half_range * (bias + 1)
    units: Any = {"shift": policy.scaling.shift, "scale": policy.scaling.scale}
    layers = [*network.layers[:-1], (weight, bias)]
    return Network(layers, activation=network.activation, output=output, **units)


def _acts_alike(
    network: Network, game: CheckedParticleGame, observations: Floats, expected: np.ndarray
) -> bool:
    actions = network.choose(game, observations, np.random.default_rng(0))
    if not game.is_discrete:
        errors = np.abs(actions - expected).reshape(len(actions), -1)
        return bool((errors <= 1e-4 * (game.high - game.low)).all())
    outputs = network(observations)  # rounding may break a tie either way
    gaps = (outputs * (game.indicators(actions) - game.indicators(expected))).sum(axis=1)
    return bool((gaps <= 1e-4 * np.abs(outputs).max()).all())


@contextmanager
def torch_threads(threads: int) -> Iterator[None]:
    previous = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        yield
    finally:
        torch.set_num_threads(previous)


@contextmanager
def sb3_scope(threads: int) -> Iterator[None]:
    """Use `threads` and float32, then restore those and the global generators that SB3 seeds."""
    with ExitStack() as on_exit:
        on_exit.callback(torch.set_default_dtype, torch.get_default_dtype())
        on_exit.callback(Distribution.set_default_validate_args, Distribution._validate_args)
        torch.set_default_dtype(torch.float32)
        Distribution.set_default_validate_args(False)  # it is slow, and the result is checked
        with torch_threads(threads), seeded_globally(0), torch.enable_grad():
            yield


class CopyingWithoutGraph(torch.overrides.TorchFunctionMode):
    """Lets `copy.deepcopy` copy a tensor that was computed with gradients, as SB3 keeps some."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **kwargs or {})
