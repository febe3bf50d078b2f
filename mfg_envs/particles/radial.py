"""The planner's strategies: for each time, a radial basis function network."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self, cast

import numpy as np
from gymnasium.spaces import Box
from numpy.random import Generator
from numpy.typing import NDArray

from mfg_envs.core.policy import Memory, Step, Strategy
from mfg_envs.core.scenarios import PlayerStates
from mfg_envs.core.spaces import Batch, ParticleSpaces, Spaces
from mfg_envs.validation import Floats, InputError

_CHUNK_ENTRIES = 2**16  # of Gaussians at a time, so that they stay in the CPU's cache
_SIGNAL_LIMIT = 4.0  # standard deviations; against another mean field, signals may be far off
_GAUSS_NEWTON_STEPS = 3
_LEAST_FOUND = 0.9  # the share of states that their features must lead back to
_LEAST_EXPONENT = -40.0  # smaller Gaussians would be subnormal in float32, which is slow


def standardised(states: Floats, shift: Floats, scale: Floats, whitening: Floats) -> Floats:
    """The inputs of a `RadialFunction`, from `states` that have any signals beside them."""
    points = (states - shift) / scale
    if count := len(whitening):
        points[:, -count:] = (points[:, -count:] @ whitening).clip(-_SIGNAL_LIMIT, _SIGNAL_LIMIT)
    return points


@dataclass(frozen=True, eq=False)
class Gaussians:
    """M axis-aligned Gaussian bumps of height 1, with `centres` and `widths` (M, d)."""

    centres: Floats
    widths: Floats

    @cached_property
    def _exponents(self) -> Floats:
        """(2d + 1, M): each exponent is linear in [z^2, z, 1], so one product gives them all."""
        precisions = self.widths**-2
        linear = precisions * self.centres
        constant = -(linear * self.centres).sum(axis=1, keepdims=True) / 2
        return np.hstack([-precisions / 2, linear, constant]).T.copy()

    def __call__(self, points: Floats) -> NDArray[np.float32]:
        """(n, M)."""
        powers = np.concatenate([points**2, points, np.ones((len(points), 1))], axis=1)
        exponents = (powers @ self._exponents).astype(np.float32)
        return np.exp(exponents.clip(_LEAST_EXPONENT, 0.0, out=exponents), out=exponents)


@dataclass(frozen=True, eq=False)
class RadialFunction:
    """f(x) = linear[0] + z @ linear[1:] + gaussians(z) @ weights, with z = (x - shift) / scale.

    With common noise, the last j entries of x are the signals. Their part of z is then multiplied
    by `whitening`, and clipped.
    """

    shift: Floats  # (d,)
    scale: Floats  # (d,)
    linear: Floats  # (1 + d, k), for k outputs
    gaussians: Gaussians
    weights: Floats  # (M, k)
    whitening: Floats  # (j, j)

    def points(self, states: Floats) -> Floats:
        """z, for each of the `states`."""
        return standardised(states, self.shift, self.scale, self.whitening)

    def __call__(self, states: Floats) -> Floats:
        """(n, k)."""
        return self.at_points(self.points(states))

    def at_points(self, points: Floats) -> Floats:
        """The same, from z."""
        outputs = points @ self.linear[1:] + self.linear[0]
        if len(self.weights):
            weights = self.weights.astype(np.float32)
            size = _CHUNK_ENTRIES // len(weights)
            for start in range(0, len(points), size):
                chunk = slice(start, start + size)
                outputs[chunk] += self.gaussians(points[chunk]) @ weights
        return outputs


@dataclass(frozen=True, eq=False, repr=False)
class RadialPolicy(Strategy):
    """The planner's strategy. It reads any signals, and the state unless `observe` hides a part.

    Attributes:
        steps: the function for each time.
        output: "clip" if its outputs are a continuous action. For discrete actions, "argmax",
            "softmax" if they are logits, or "probabilities" if the positive ones are in proportion
            to those.
        reads_features: whether its inputs are the features from `observe`, and not the state.
    """

    steps: list[RadialFunction]
    output: str
    reads_features: bool = False

    def __repr__(self) -> str:
        return f"RadialPolicy(horizon={len(self.steps)}, output={self.output!r})"

    def act(
        self, game: ParticleSpaces, t: int, players: PlayerStates, rng: Generator, memory: Memory
    ) -> Step:
        seen = as_seen(game, t, players) if self.reads_features else players
        return self._actions(game, t, seen, rng), None

    def _actions(self, game: Spaces, t: int, seen: PlayerStates, rng: Generator) -> np.ndarray:
        outputs = self.steps[t](seen.inputs())
        if self.output == "clip":
            return game.clipped(outputs)
        if self.output == "softmax":
            parts = [np.exp(part - part.max(axis=1, keepdims=True)) for part in game.parts(outputs)]
            return game.draw(np.hstack(parts), rng)
        if self.output == "probabilities":  # the Gumbel-max trick
            outputs = np.log(outputs.clip(1e-12)) + rng.gumbel(size=outputs.shape)
        return game.choose(outputs)

    def choose(self, game: Spaces, observations: Batch, rng: Generator) -> np.ndarray:
        game = cast(ParticleSpaces, game)
        times = game.times_of(observations)
        actions = np.empty((len(times), *game.action_shape), game.action_type)
        for t in np.unique(times).tolist():
            seen = observations[times == t]
            features = seen[:, game.fields.features]
            inputs = features if self.reads_features else _states_behind(game, t, features)
            players = PlayerStates.of(inputs, seen[:, game.fields.signals])
            actions[times == t] = self._actions(game, t, players, rng)
        return actions

    def require_fit(self, game: Spaces) -> None:
        if not isinstance(game, ParticleSpaces):
            raise InputError("it was planned for a particle game")
        inputs, outputs = self.steps[0].linear.shape
        found = len(self.steps), inputs - 1, outputs, self.output != "clip"
        dim = game.fields.features.stop if self.reads_features else game.dim
        if found != (game.horizon, dim + game.n_signals, game.outputs, game.is_discrete):
            raise InputError("it was planned for another horizon, or for other states or actions")

    def arrays(self) -> dict[str, np.ndarray]:
        """The strategy as plain arrays. `counts` says how many Gaussians each time has."""
        steps = self.steps
        return {
            "output": np.array(self.output),
            "reads_features": np.array(self.reads_features),
            "shift": np.array([step.shift for step in steps]),
            "scale": np.array([step.scale for step in steps]),
            "linear": np.array([step.linear for step in steps]),
            "counts": np.array([len(step.weights) for step in steps]),
            "centres": np.concatenate([step.gaussians.centres for step in steps]),
            "widths": np.concatenate([step.gaussians.widths for step in steps]),
            "weights": np.concatenate([step.weights for step in steps]),
            "whitening": np.array([step.whitening for step in steps]),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        """The inverse of `arrays`."""
        cuts = np.cumsum(arrays["counts"])[:-1]
        by_gaussian = (arrays[name].copy() for name in ("centres", "widths", "weights"))
        centres, widths, weights = (np.split(array, cuts) for array in by_gaussian)
        shift, scale, linear = (arrays[name].copy() for name in ("shift", "scale", "linear"))
        whitening = arrays.get("whitening", np.zeros((len(shift), 0, 0))).copy()
        gaussians = map(Gaussians, centres, widths)
        steps = map(RadialFunction, shift, scale, linear, gaussians, weights, whitening)
        return cls(list(steps), str(arrays["output"]), bool(arrays.get("reads_features")))


def as_seen(game: ParticleSpaces, t: int, players: PlayerStates) -> PlayerStates:
    """Return the `players` with the features from `observe` in place of their states."""
    return replace(players, states=game.features(t, players.states, players.population))


def _states_behind(game: ParticleSpaces, t: int, features: Floats) -> Floats:
    """Return states that have these `features`. The default features begin with the state."""
    if not game.has_own_observe:
        return features[:, : game.dim]
    if game.visited is None:
        raise InputError(
            "the planner's strategy reads the state, which an observation does not hold: "
            "call result.agent() or result.act"
        )
    population, visited = game.visited
    observe = partial(game.features, t, population=population)
    return _inverse(observe, features, visited[t], visited.std(axis=(0, 1)), game.state_space)


def shows_states(game: ParticleSpaces, t: int, states: Floats, population: int) -> bool:
    """Return whether `observe` hides nothing: half of the `states` (n, d) are found from features.

    The search starts from the other half. It may fail for a few, as where a ring closes, but it
    must never end at another state that looks the same.
    """
    observe = partial(game.features, t, population=population)
    wanted = states[::2]
    features = observe(wanted)
    scale = states.std(axis=0)
    found = _inverse(observe, features, states[1::2], scale, game.state_space)
    is_found = np.isclose(found, wanted, rtol=1e-9, atol=1e-3 * scale).all(axis=1)
    is_alike = np.isclose(observe(found), features, rtol=0, atol=1e-5 * features.std(axis=0))
    return is_found.mean() >= _LEAST_FOUND and not is_alike[~is_found].all(axis=1).any()


def _inverse(
    observe: Callable[[Floats], Floats], features: Floats, starts: Floats, scale: Floats, space: Box
) -> Floats:
    """Invert `observe` by Gauss-Newton steps, from whichever of the `starts` looks most alike."""
    known = observe(starts) - features.mean(axis=0)
    distances = (known**2).sum(axis=1) - 2 * (features - features.mean(axis=0)) @ known.T
    states = starts[distances.argmin(axis=1)]
    probes = np.diag(1e-3 * scale)
    for _ in range(_GAUSS_NEWTON_STEPS):
        errors = features - observe(states)
        signs = np.where(states + probes.diagonal() > space.high, -1, 1)
        probed = [observe(states + signs * probe) for probe in probes]
        slopes = np.stack(probed, axis=-1) - (features - errors)[..., None]
        steps = (np.linalg.pinv(slopes, rcond=1e-3) @ errors[..., None])[..., 0]
        moved = (states + signs * steps @ probes).clip(space.low, space.high)
        is_better = ((features - observe(moved)) ** 2).sum(axis=1) < (errors**2).sum(axis=1)
        states = np.where(is_better[:, None], moved, states)
    return states
