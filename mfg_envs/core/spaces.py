"""What a strategy knows of its game: the spaces of one population's observations and actions.

A `Box` rounds its bounds to float32 by default, so `Box(0, 0.1)` holds 0.10000000149. States and
actions are float64, where that difference shows. So actions are kept within both the stored and the
written bounds, and states may lie within either.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray

from mfg_envs.core.scenarios import PlayerStates
from mfg_envs.declared import checked_names
from mfg_envs.validation import Floats, InputError, Ints, brief, floats

Batch = Any  # observations with a row for each player: an array, or a dict of arrays

# A rounded bound that prints with at most this many digits is taken to be that decimal number.
_TYPED_DIGITS = 5
# Some spaces say "no bound" with float32's largest number.
_NO_BOUND = 1e30
# A state may pass a bound by this share of its coordinate's scale, which is rounding.
_BOUND_SLACK = 1e-6
_TIME_KNOTS = 20
_HARMONICS = 12  # of the default Fourier features, shared among the bounded coordinates
_MOST_BOUNDED = 3


def _possible_range(bound: np.generic) -> tuple[float, float]:
    """The least and the most that the user may have written, the stored value included."""
    stored = float(bound)
    if bound.dtype.kind != "f" or bound.dtype.itemsize >= 8 or abs(stored) >= _NO_BOUND:
        return stored, stored
    decimal = float(f"{stored:.{_TYPED_DIGITS}g}")
    if bound.dtype.type(decimal) == bound:
        return min(stored, decimal), max(stored, decimal)
    rounding = abs(float(np.spacing(bound))) / 2
    if rounding < 1 and float(str(bound)) == stored:  # such as 1234567 or 1234.5625
        return stored, stored
    return stored - rounding, stored + rounding


def _possible_ranges(bounds: np.ndarray) -> Floats:
    """(2, size): `_possible_range` of each bound."""
    distinct, positions = np.unique(bounds.ravel(), return_inverse=True)
    return np.array([_possible_range(bound) for bound in distinct])[positions].T


def is_bounded(bounds: Floats) -> np.ndarray:
    """For each entry, whether it is a real bound."""
    return np.abs(bounds) < _NO_BOUND


def batch_size(observations: Batch) -> int:
    return len(observations["time"] if isinstance(observations, dict) else observations)


def take(observations: Batch, rows: int | slice | np.ndarray) -> Batch:
    """Return the observations of some players, or of one."""
    if isinstance(observations, dict):
        return {key: part[rows] for key, part in observations.items()}
    return observations[rows]


def joined(batches: Sequence[Batch]) -> Batch:
    """Return the observations of all `batches`, in a row."""
    if isinstance(batches[0], dict):
        return {key: np.concatenate([batch[key] for batch in batches]) for key in batches[0]}
    return np.concatenate(batches)


def time_features(t: ArrayLike, horizon: int) -> Floats:
    """Return the time from -1 to 1, and then one-hot. If T > 20, 21 hat functions replace that."""
    knots = np.linspace(0, horizon, min(horizon, _TIME_KNOTS) + 1)
    times = np.asarray(t)[..., None]
    nearness = 1 - np.abs(knots - times) / knots[1]
    return np.concatenate([2 * times / horizon - 1, nearness.clip(0)], axis=-1)


def spread_draws(weights: Floats, rng: np.random.Generator, part: int = 0) -> Ints:
    """Draw a choice in proportion to each row of `weights`, for one `part` of an action.

    Players with similar weights get evenly spread draws, as in Array-RQMC. Each has the right
    distribution, and the share of them who take an action has far less noise.
    """
    thresholds = weights.cumsum(axis=1)[:, :-1] / weights.sum(axis=1, keepdims=True)
    order = thresholds.sum(axis=1).argsort(kind="stable")
    uniforms = np.empty(len(weights))
    # Each part has its own metallic mean. The first is the golden ratio, which spreads most evenly.
    increment = (part + 1 + math.sqrt((part + 1) ** 2 + 4)) / 2
    uniforms[order] = (rng.random() + np.arange(len(weights)) * increment) % 1
    return (thresholds <= uniforms[:, None]).sum(axis=1)


def checked_outputs(action_space: object) -> int:
    """Return the number of discrete choices, in all parts, or of an action's coordinates."""
    if isinstance(action_space, spaces.Discrete) and action_space.start == 0:
        return int(action_space.n)
    if isinstance(action_space, spaces.MultiDiscrete):
        counts = action_space.nvec
        if counts.ndim == 1 and counts.size and not action_space.start.any():
            return int(counts.sum())
    if isinstance(action_space, spaces.Box):
        low = action_space.low
        if low.dtype.kind == "f" and action_space.is_bounded() and (low < action_space.high).all():
            return low.size
    raise InputError(
        "action_space must be Discrete(n) from 0, MultiDiscrete([n, m, ...]) from 0, "
        f"or a Box of floats with finite bounds and low < high; not {brief(action_space)}"
    )


def checked_action_names(names: Any, space: spaces.Space) -> tuple[str, ...] | None:
    """Check a name for each coordinate of an action, or for each choice of a `Discrete` one."""
    has_choices = isinstance(space, spaces.Discrete) and np.size(names) != 1
    count = spaces.flatdim(space) if has_choices else math.prod(space.shape or ())
    return checked_names(names, count, "action_names")


class Spaces(ABC):
    """Draws, checks and converts a population's actions.

    Attributes:
        outputs: the number of discrete choices, or of an action's coordinates.
        choices: how many each part of a discrete action has. `Discrete` has one part.
        low, high: a continuous action's bounds, flat.
        is_flat: whether an observation is a vector, and not a dict.
        is_masked: whether an observation has the key "action_mask", with 1 for each allowed choice.
        n_signals: the number of signals, which is 0 without a shock.
    """

    horizon: int
    n_signals = 0
    is_flat = True
    is_masked = False

    def __init__(self, action_space: spaces.Space) -> None:
        self.outputs = checked_outputs(action_space)
        self.action_space = action_space
        self.is_discrete = not isinstance(action_space, spaces.Box)
        self.action_shape: tuple[int, ...] = action_space.shape or ()
        self.action_type = int if self.is_discrete else float
        if isinstance(action_space, spaces.Box):
            self.low = _possible_ranges(action_space.low)[1]
            self.high = _possible_ranges(action_space.high)[0]
        else:
            self.choices: list[int] = np.ravel(getattr(action_space, "nvec", self.outputs)).tolist()

    @property
    @abstractmethod
    def observation_size(self) -> int:
        """The numbers in an observation."""

    @abstractmethod
    def checked_batch(self, observation: object) -> tuple[Batch, bool]:
        """Return a user's observations of the env as a batch, and whether there was just one."""

    @abstractmethod
    def times_of(self, observations: Batch) -> Ints:
        """Return the time step that each observation shows."""

    def parts(self, scores: Floats) -> list[Floats]:
        """`scores` (n, outputs) of all discrete choices, split into those of each part."""
        return np.split(scores, np.cumsum(self.choices)[:-1], axis=1)

    def choose(self, scores: Floats) -> np.ndarray:
        """The discrete actions that take the choice with the highest score in each part."""
        chosen = np.column_stack([part.argmax(axis=1) for part in self.parts(scores)])
        return chosen.reshape(-1, *self.action_shape)

    def draw(self, weights: Floats, rng: np.random.Generator) -> np.ndarray:
        """Discrete actions, with each part drawn in proportion to its `weights` (n, outputs)."""
        chosen = [spread_draws(part, rng, k) for k, part in enumerate(self.parts(weights))]
        return np.column_stack(chosen).reshape(-1, *self.action_shape)

    def indicators(self, actions: np.ndarray) -> Floats:
        """(n, outputs): discrete `actions`, with each part one-hot."""
        parts = zip(actions.reshape(len(actions), -1).T, self.choices, strict=True)
        return np.hstack([part[:, None] == np.arange(n) for part, n in parts]).astype(float)

    def uniform_actions(self, players: int, rng: np.random.Generator) -> np.ndarray:
        """An action for each player, drawn uniformly from the space."""
        if self.is_discrete:
            actions = np.column_stack([rng.integers(count, size=players) for count in self.choices])
            return actions.reshape(-1, *self.action_shape)
        numbers = rng.uniform(self.low, self.high, (players, self.outputs))
        return numbers.reshape(-1, *self.action_shape)

    def allowed(self, actions: np.ndarray, seen: Batch, rng: np.random.Generator) -> np.ndarray:
        """Return `actions`, with each part that the mask forbids drawn among the allowed ones."""
        if not self.is_masked:
            return actions
        scores = self.indicators(actions) + rng.random((len(actions), self.outputs))
        return self.choose(np.where(seen["action_mask"], scores, -1))

    def checked_actions(self, actions: object, batch: tuple[int, ...]) -> np.ndarray:
        """Check actions of this `batch` shape. Continuous ones are clipped, as in Gymnasium."""
        wanted = (*batch, *self.action_shape)
        if self.is_discrete:
            parts = np.asarray(actions)
            is_valid = parts.shape == wanted and parts.dtype.kind in "iu"
            if not is_valid or parts.min() < 0 or (parts >= self.choices).any():
                raise InputError(
                    f"invalid action {brief(actions)}: expected integers {wanted}, "
                    f"from 0 and below {self.choices}"
                )
            return parts.astype(np.intp).reshape(-1, *self.action_shape)
        array = floats(actions, "invalid action: it")
        if array.shape != wanted or not np.isfinite(array).all():
            raise InputError(
                f"invalid action of shape {array.shape}: expected finite numbers {wanted}"
            )
        return self.clipped(array.reshape(-1, self.outputs))

    def clipped(self, outputs: Floats) -> Floats:
        """Return the continuous actions that are nearest to `outputs` (n, outputs)."""
        return outputs.clip(self.low, self.high).reshape(-1, *self.action_shape)


def vector_batch(observation: object, size: int | None = None) -> tuple[Floats, bool]:
    """Return a user's flat observations as a batch (n, `size`), and whether there was just one."""
    given = floats(observation, "the observation")
    if given.ndim not in (1, 2) or not given.size or not np.isfinite(given).all():
        raise InputError(f"expected an env's observations, not {brief(observation)}")
    if size not in (None, given.shape[-1]):
        raise InputError(
            f"an observation has {given.shape[-1]} numbers, and the game's env gives {size}. "
            "To act on a state, call result.act"
        )
    return np.atleast_2d(given), given.ndim == 1


def fourier_features(phases: Floats, count: int) -> NDArray[np.float32]:
    """(n, 2 * count * d): the first `count` harmonics of `phases` (n, d), whose period is 1."""
    harmonics = np.arange(1, count + 1, dtype=np.float32)
    angles = (2 * np.pi * phases).astype(np.float32)[:, :, None] * harmonics
    angles = angles.reshape(len(phases), -1)
    return np.hstack([np.cos(angles), np.sin(angles)])


def default_features(space: spaces.Box, states: Floats) -> Floats:
    """Return the `states` (n, d), and the Fourier features of a few bounded coordinates."""
    low = space.low.astype(float)
    high = space.high.astype(float)
    bounded = np.flatnonzero(is_bounded(low) & is_bounded(high) & (low < high))
    if not 0 < len(bounded) <= _MOST_BOUNDED:
        return states
    places = (states[:, bounded] - low[bounded]) / (high - low)[bounded]
    return np.hstack([states, fourier_features(places / 2, _HARMONICS // len(bounded))])


class ObservationFields(NamedTuple):
    """The columns of each part of an observation."""

    features: slice
    signals: slice
    time: slice


class ParticleSpaces(Spaces):
    """The states, observations and actions of a particle game.

    Attributes:
        has_own_observe: Whether a player sees the game's own features, and not the default ones.
        load_game: Gives the checked game, which only those features need.
        visited: A population and some of its states (T+1, n, d), if an agent acts on observations.
    """

    has_own_observe = False
    load_game: Callable[[], Any] | None = None
    visited: tuple[int, Floats] | None = None

    def __init__(self, horizon: int, state_space: spaces.Box, action_space: spaces.Space) -> None:
        super().__init__(action_space)
        self.horizon = horizon
        self.state_space = state_space
        self.dim = len(state_space.low)
        self._least = _possible_ranges(state_space.low)[0]
        self._most = _possible_ranges(state_space.high)[1]

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the spaces as plain arrays. Bounds are kept as text, since they may be inf."""
        arrays = {
            "sizes": np.array([self.horizon]),
            "signals": np.array(self.n_signals),
            "state_bounds": np.array([self.state_space.low, self.state_space.high]).astype(str),
            "state_type": np.array(str(self.state_space.dtype)),
            "has_own_observe": np.array(self.has_own_observe),
        }
        if self.is_discrete:
            return arrays | {"choices": np.reshape(self.choices, self.action_shape)}
        return arrays | {"bounds": np.reshape([self.low, self.high], (2, *self.action_shape))}

    @staticmethod
    def from_arrays(arrays: Mapping[str, np.ndarray]) -> "ParticleSpaces":
        """The inverse of `arrays`."""
        dtype: Any = np.dtype(str(arrays["state_type"]))
        low, high = arrays["state_bounds"].astype(dtype)
        action_space: spaces.Space
        if "bounds" in arrays:
            least, most = map(np.array, arrays["bounds"])
            action_space = spaces.Box(least, most, dtype=np.float64)
        elif arrays["choices"].ndim:
            action_space = spaces.MultiDiscrete(arrays["choices"])
        else:
            action_space = spaces.Discrete(int(arrays["choices"]))
        state_space = spaces.Box(low, high, dtype=dtype)
        read = ParticleSpaces(int(arrays["sizes"][0]), state_space, action_space)
        read.n_signals = int(arrays["signals"])
        read.has_own_observe = bool(arrays["has_own_observe"])
        return read

    @cached_property
    def _game(self) -> Any:
        if self.load_game is None:
            raise InputError("this needs the game's own observe: call result.agent()")
        return self.load_game()

    def features(self, t: int, states: Floats, population: int) -> Floats:
        """Return what players in `states` (n, d) see of them, (n, k)."""
        if self.has_own_observe:
            return self._game.features(t, states, population)
        return default_features(self.state_space, states)

    def _count_features(self) -> int:
        if self.has_own_observe:
            return self._game.fields.features.stop
        return self.features(0, np.zeros((1, self.dim)), 0).shape[1]

    @cached_property
    def fields(self) -> ObservationFields:
        """Where `observe` puts each part."""
        sizes = self._count_features(), self.n_signals, len(time_features(0, self.horizon))
        edges = [0, *accumulate(sizes)]
        return ObservationFields(*map(slice, edges, edges[1:]))

    @property
    def observation_size(self) -> int:
        return self.fields.time.stop

    def checked_players(self, given: object, signals: object, population: int) -> PlayerStates:
        """Return players in a user's states, who see the user's `signals`."""
        states = floats(given, "states")
        if states.ndim < 2 and self.dim == 1:
            states = states.reshape(-1, 1)
        if states.ndim != 2 or states.shape[1] != self.dim:
            raise InputError(
                f"states has shape {states.shape}; expected (n, {self.dim}): a row for each"
            )
        if not np.isfinite(states).all():
            raise InputError("states has a NaN or infinity")
        count = self.n_signals
        if count and signals is None:
            raise InputError(
                f"this game has common noise, so act needs its {count} signals, "
                "such as egta.rollout(result).signals[t]"
            )
        seen = np.atleast_1d(floats(() if signals is None else signals, "signals"))
        if not np.isfinite(seen).all():
            raise InputError("signals has a NaN or infinity")
        if seen.shape not in ((count,), (len(states), count)):
            raise InputError(
                f"signals must be {count} numbers, or a row of those for each state; "
                f"they have shape {seen.shape}"
            )
        inside = self._inside("states has", states, states) if len(states) else states
        return PlayerStates.of(inside, seen, population)

    def _inside(self, source: str, states: Floats, before: Floats) -> Floats:
        """A copy of `states`. One that only rounding puts outside the space is moved onto it."""
        if states.min() >= self._least.max() and states.max() <= self._most.min():
            return states.copy()  # the game may fill the same array again
        inside = states.clip(self._least, self._most)
        if np.array_equal(inside, states):
            return inside
        bounds = np.array([self._least, self._most])
        scale = np.abs(np.vstack([np.where(is_bounded(bounds), bounds, 0), before])).max(axis=0)
        if (outside := np.abs(states - inside) > _BOUND_SLACK * scale).any():
            player, axis = np.argwhere(outside)[0]
            raise InputError(
                f"{source} a state outside state_space: "
                f"coordinate {axis} is {states[player, axis]:.6g}, and its bounds are "
                f"{self._least[axis]:.6g} and {self._most[axis]:.6g}"
            )
        return inside

    def checked_batch(self, observation: object) -> tuple[Batch, bool]:
        batch, is_single = vector_batch(observation, self.observation_size)
        self.times_of(batch)  # which checks them
        return batch, is_single

    def times_of(self, observations: Floats) -> Ints:
        clock = observations[:, self.fields.time.start]
        return time_steps((clock + 1) / 2 * self.horizon, self.horizon)

    def observe(self, t: int, players: PlayerStates) -> Floats:
        """(n, size): the game's features, any signals, and then the features of the time."""
        features = self.features(t, players.states, players.population)
        time = time_features(t, self.horizon)
        times = np.broadcast_to(time, (len(players), len(time)))
        return np.hstack([features, players.signals, times])


def time_steps(times: Floats, horizon: int) -> Ints:
    """Round the `times` that observations show, which must be steps of an episode."""
    steps = np.round(times).astype(int)
    if (np.abs(times - steps) > 0.05).any() or steps.min() < 0 or steps.max() > horizon:
        raise InputError("this is no observation of the game's env: it shows no time step")
    return np.minimum(steps, horizon - 1)  # a batched env ignores the action after its last step
