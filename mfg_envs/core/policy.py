"""What a policy is, and the strategies and mixtures that a simulation plays."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

from mfg_envs.core.scenarios import PlayerStates
from mfg_envs.core.spaces import Batch, ParticleSpaces, Spaces, batch_size
from mfg_envs.names import lookup
from mfg_envs.validation import Floats, InputError, floats

Memory = Any  # what a policy carries from step to step, in a form that only the policy knows
Step = tuple[np.ndarray, Memory]  # an action for each player, and the next memory
Singles = NDArray[np.float32]

_ACTIVATIONS: dict[str, Callable[[Singles], Singles]] = {
    "ReLU": lambda x: np.maximum(x, 0, out=x),
    "Tanh": lambda x: np.tanh(x, out=x),
    "LeakyReLU": lambda x: np.maximum(x, 0.01 * x),
    "ELU": lambda x: np.where(x > 0, x, np.expm1(np.minimum(x, 0))),
    "SiLU": lambda x: x * (1 + np.tanh(x / 2)) / 2,
}
_CONTINUOUS = ("clip", "tanh")
_DISCRETE = ("argmax", "softmax")
_CHUNK = 1024  # players at a time, so that hidden layers stay in the cache


@runtime_checkable
class Policy(Protocol):
    """Anything with the `predict` method of Stable-Baselines3's models.

    To be kept in a run folder, a class of yours also needs `arrays()`, which returns a dict of
    NumPy arrays, and the class method `from_arrays(arrays)`, which builds the policy again.
    """

    def predict(
        self,
        observation: Batch,
        state: Memory = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = False,
    ) -> Step:
        """Return an action for each row of `observation`, in the game's units, and the next state.

        Args:
            observation: A batch of the env's observations.
            state: The policy's memory, as the last call returned it. It is None at first, and
                always for a policy without memory.
            episode_start: True for each player whose episode begins now.
            deterministic: Whether to take the likeliest action.
        """
        ...


class Strategy(ABC):
    """A policy that never changes, and that draws its random numbers from a given generator."""

    may_remember = False  # whether `act` may return a memory
    _game: Spaces | None = None  # the game that `predict` acts in

    @abstractmethod
    def arrays(self) -> dict[str, np.ndarray]:
        """Return the strategy as plain arrays, which `from_arrays` reads."""

    @abstractmethod
    def require_fit(self, game: Spaces) -> None:
        """Refuse a game with other observations or actions."""

    def _is_blind(self) -> bool:
        """Return whether it ignores what it observes, which then need not be computed."""
        return False

    @abstractmethod
    def choose(self, game: Spaces, observations: Batch, rng: Generator) -> np.ndarray:
        """Return an action within the game's space for each of the env's `observations`."""

    def act_on(
        self, game: Spaces, seen: Batch, rng: Generator, memory: Memory = None, starts: Any = None
    ) -> Step:
        """Act with a `memory`, if it has any. `starts` (n,) says whose episodes begin now."""
        return self.choose(game, seen, rng), None

    def act(
        self, game: ParticleSpaces, t: int, players: PlayerStates, rng: Generator, memory: Memory
    ) -> Step:
        """Act for `players` at time `t`. A subclass may have a quicker way than observing."""
        seen = players.states if self._is_blind() else game.observe(t, players)
        return self.act_on(game, seen, rng, memory, np.full(len(players), t == 0))

    def identity(self) -> list[np.ndarray]:
        """Return arrays that are equal for two copies of one strategy."""
        return list(self.arrays().values())

    def in_game(self, game: Spaces) -> Self:
        """Return the same strategy, with a `predict` that acts in this game."""
        bound = copy.copy(self)
        vars(bound)["_game"] = game
        return bound

    def predict(
        self,
        observation: Batch,
        state: Memory = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = False,
    ) -> Step:
        """Act as a `Policy`. A stochastic strategy draws afresh, whatever `deterministic` says."""
        if self._game is None:
            raise InputError(
                f"this {type(self).__name__} does not know its game's spaces, as in an EnvGame's "
                "run that was opened from its folder. Call result.agent() or result.act"
            )
        batch, is_single = self._game.checked_batch(observation)
        rng = np.random.default_rng(np.random.randint(2**31))  # noqa: NPY002  (as SB3 is seeded)
        actions, state = self.act_on(self._game, batch, rng, state, episode_start)
        return actions[0, ...] if is_single else actions, state


@dataclass(frozen=True, eq=False, repr=False)
class Mixture:
    """One population's policy in a particle game. Each player draws a strategy at the start.

    Attributes:
        strategies: the uniform policy, and then those that the oracle found.
        weights: the probability of each.
    """

    strategies: list[Strategy]
    weights: Floats

    def __repr__(self) -> str:
        return f"Mixture(strategies={len(self.strategies)})"

    def in_game(self, game: Spaces) -> Mixture:
        """Return the same mixture, bound to a game's spaces. It is for the framework's use."""
        return Mixture([strategy.in_game(game) for strategy in self.strategies], self.weights)


def pure(strategy: Strategy) -> Mixture:
    """Return the mixture that plays nothing but `strategy`."""
    return Mixture([strategy], np.ones(1))


class Network(Strategy):
    """A multilayer perceptron from an env's observation to an action, as an oracle returns it.

    Args:
        layers: (weight (outputs, inputs), bias (outputs,)) pairs, as in torch. With none, the
            strategy acts uniformly at random.
        activation: after each layer but the last: "ReLU", "Tanh", "LeakyReLU", "ELU" or "SiLU".
        output: for a `Box`, "clip" if the outputs are the action in the game's units, or "tanh" if
            their tanh spans the box. For `Discrete`, "argmax", or "softmax" to draw from logits.
            For `MultiDiscrete`, the same, with the logits of all parts in a row.
        shift, scale: the first layer gets `(observation - shift) / scale`.
    """

    def __init__(
        self,
        layers: Sequence[tuple[ArrayLike, ArrayLike]],
        *,
        activation: str = "ReLU",
        output: str = "clip",
        shift: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
    ) -> None:
        layers = list(layers)
        self.layers: list[tuple[np.ndarray, np.ndarray]] = [
            (_finite(weight, "a weight", np.float32), _finite(bias, "a bias", np.float32))
            for weight, bias in layers
        ]
        # What is in the game's units stays float64, since it may lie far from the origin.
        if layers:
            self.layers[-1] = self.layers[-1][0], _finite(layers[-1][1], "a bias", np.float64)
        self.activation = lookup(activation, _ACTIVATIONS, "activation")
        self.output = lookup(output, (*_CONTINUOUS, *_DISCRETE), "output")
        self.shift = _finite(shift, "shift", np.float64)
        self.scale = _finite(scale, "scale", np.float64)
        width = None
        for k, (weight, bias) in enumerate(self.layers):
            is_layer = weight.ndim == 2 and bias.shape == weight.shape[:1]
            if not is_layer or width not in (None, weight.shape[1]):
                raise InputError(
                    f"layer {k}'s weight {weight.shape} and bias {bias.shape} do not fit"
                )
            width = len(weight)
        inputs = [(), *(weight.shape[1:] for weight, _ in self.layers[:1])]
        if self.shift.shape not in inputs or self.scale.shape not in inputs or not self.scale.all():
            raise InputError("shift and scale must have one number for each input, and no scale 0")

    @classmethod
    def from_torch(cls, *modules: Any, **options: Any) -> Self:
        """A copy of torch modules in a row: `Linear` layers, with an activation between.

        A last `Tanh` makes the output "tanh". `options` are those of `Network`.
        """
        leaves = [leaf for module in modules for leaf in _leaves(module)]
        kinds = [type(leaf).__name__ for leaf in leaves]
        if kinds[-1:] == ["Tanh"]:
            options.setdefault("output", "tanh")
            del leaves[-1], kinds[-1]
        between = set(kinds[1::2])
        usual = all(
            getattr(leaf, "negative_slope", 0.01) == 0.01 and getattr(leaf, "alpha", 1) == 1
            for leaf in leaves
        )
        if set(kinds[::2]) != {"Linear"} or len(kinds) % 2 == 0 or len(between) > 1 or not usual:
            raise InputError(
                "a strategy must be Linear layers with one kind of activation, at its default "
                f"settings, between them; not {', '.join(kinds)}"
            )
        layers = list(map(_weight_and_bias, leaves[::2]))
        activation = between.pop() if between else "ReLU"
        network = cls(layers, activation=activation, **options)
        _require_same_function(cls(layers, activation=activation), leaves)
        return network

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the network as plain arrays, which `from_arrays` reads."""
        kind = np.array([self.activation, self.output])
        arrays = {"kind": kind, "shift": self.shift, "scale": self.scale}
        for k, (weight, bias) in enumerate(self.layers):
            arrays |= {f"weight{k}": weight, f"bias{k}": bias}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        """The inverse of `arrays`."""
        count = sum(name.startswith("weight") for name in arrays)
        layers = [(arrays[f"weight{k}"], arrays[f"bias{k}"]) for k in range(count)]
        activation, output = arrays["kind"].tolist()
        shift, scale = arrays["shift"], arrays["scale"]
        return cls(layers, activation=activation, output=output, shift=shift, scale=scale)

    def softmax(self, temperature: float) -> Self:
        """Return the Boltzmann policy, whose logits are these outputs over the `temperature`."""
        *hidden_layers, (weight, bias) = self.layers
        layers = [*hidden_layers, (weight / temperature, bias / temperature)]
        units = {"shift": self.shift, "scale": self.scale}
        return type(self)(layers, activation=self.activation, output="softmax", **units)

    def require_fit(self, game: Spaces) -> None:
        if not self.layers:
            return
        if not game.is_flat:
            raise InputError("a Network takes a vector, and this game's observations are dicts")
        outputs = _DISCRETE if game.is_discrete else _CONTINUOUS
        if self.output not in outputs:
            raise InputError(f"its output must be {' or '.join(outputs)} here, not {self.output}")
        sizes = self.layers[0][0].shape[1], len(self.layers[-1][1])
        expected = game.observation_size, game.outputs
        if sizes != expected:
            raise InputError(f"its inputs and outputs number {sizes}; expected {expected}")

    def __call__(self, observations: np.ndarray) -> Floats:
        """The last layer's outputs, (n, outputs)."""
        *hidden_layers, (last_weight, last_bias) = self.layers
        outputs = np.empty((len(observations), len(last_bias)))
        for start in range(0, len(observations), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            x = ((observations[chunk] - self.shift) / self.scale).astype(np.float32)
            for weight, bias in hidden_layers:
                x = x @ weight.T
                x += bias
                x = _ACTIVATIONS[self.activation](x)
            outputs[chunk] = x @ last_weight.T
        outputs += last_bias
        return outputs

    def _is_blind(self) -> bool:
        return not self.layers

    def choose(self, game: Spaces, observations: Batch, rng: Generator) -> np.ndarray:
        if self._is_blind():
            actions = game.uniform_actions(batch_size(observations), rng)
            return game.allowed(actions, observations, rng)
        outputs = self(observations)
        if self.output == "softmax":
            outputs += rng.gumbel(size=outputs.shape)
        elif self.output == "tanh":
            outputs = game.low + (np.tanh(outputs) + 1) / 2 * (game.high - game.low)
        return game.choose(outputs) if game.is_discrete else game.clipped(outputs)


def _weight_and_bias(linear: Any) -> tuple[np.ndarray, np.ndarray]:
    weight = linear.weight.numpy(force=True)
    return weight, np.zeros(len(weight)) if linear.bias is None else linear.bias.numpy(force=True)


def _require_same_function(copy: Network, modules: list[Any]) -> None:
    """Refuse torch `modules` that do more than their weights say, as through a forward hook."""
    inputs = np.random.default_rng(0).normal(size=(16, copy.layers[0][0].shape[1]))
    outputs = modules[0].weight.new_tensor(inputs)
    for module in modules:
        outputs = module(outputs)
    expected = outputs.detach().cpu().numpy()
    if not np.allclose(copy(inputs), expected, rtol=0, atol=1e-2 * np.abs(expected).max()):
        raise InputError("the modules do not compute what their weights say: is there a hook?")


def _finite(value: ArrayLike, name: str, dtype: type) -> np.ndarray:
    with np.errstate(over="ignore"):
        array: np.ndarray = floats(value, name).astype(dtype)
    if not np.isfinite(array).all():
        raise InputError(f"{name} of the network has a NaN or infinity")
    return array


def _leaves(module: Any) -> list[Any]:
    if type(module).__name__ == "Sequential":
        return [leaf for child in module for leaf in _leaves(child)]
    return [] if type(module).__name__ in ("Identity", "Flatten") else [module]


UNIFORM = Network([])
