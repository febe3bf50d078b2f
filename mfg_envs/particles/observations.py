"""What a strategy knows of a particle game. A run folder keeps it, to act without the game."""

from collections.abc import Callable, Mapping
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from mfg_envs.inputs.checks import Floats, InputError, Ints, floats
from mfg_envs.particles.bounds import is_bounded, outer_bounds
from mfg_envs.particles.scenarios import PlayerStates
from mfg_envs.particles.spaces import Spaces, time_features

# A state may pass a bound by this share of its coordinate's scale, which is rounding.
_BOUND_SLACK = 1e-6


class ObservationFields(NamedTuple):
    """The columns of each part of an observation."""

    features: slice
    signals: slice
    time: slice


class ParticleSpaces(Spaces):
    """The states, observations and actions of a particle game.

    Attributes:
        n_signals: The number of signals, which is 0 without a shock.
        has_own_observe: Whether a player sees the game's own features, and not just the state.
        load_game: Gives the checked game, which only those features need.
        visited: A population and some of its states (T+1, n, d), if an agent acts on observations.
    """

    n_signals = 0
    has_own_observe = False
    load_game: Callable[[], Any] | None = None
    visited: tuple[int, Floats] | None = None

    def __init__(self, horizon: int, state_space: spaces.Box, action_space: spaces.Space) -> None:
        super().__init__(action_space)
        self.horizon = horizon
        self.state_space = state_space
        self.dim = len(state_space.low)
        self._least, self._most = outer_bounds(state_space)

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
        return self._game.features(t, states, population) if self.has_own_observe else states

    def _count_features(self) -> int:
        return self._game.fields.features.stop if self.has_own_observe else self.dim

    @cached_property
    def fields(self) -> ObservationFields:
        """Where `observe` puts each part."""
        sizes = self._count_features(), self.n_signals, len(time_features(0, self.horizon))
        edges = [0, *accumulate(sizes)]
        return ObservationFields(*map(slice, edges, edges[1:]))

    @property
    def observation_size(self) -> int:
        """The length of what `observe` gives."""
        return self.fields.time.stop

    def checked_states(self, states: Floats) -> Floats:
        """A copy of a user's `states`, which must lie in the space."""
        return self._inside("states has", states, states) if len(states) else states

    def with_signals(self, states: Floats, signals: object) -> PlayerStates:
        """Return players in a user's `states`, who see the user's `signals`."""
        count = self.n_signals
        if not count:
            if signals is not None:
                raise InputError("signals are for a particle game with a shock")
            return PlayerStates.of(states)
        if signals is None:
            raise InputError(
                f"this game has common noise, so act needs its {count} signals, "
                "such as egta.rollout(result).signals[t]"
            )
        seen = np.atleast_1d(floats(signals, "signals"))
        if not np.isfinite(seen).all():
            raise InputError("signals has a NaN or infinity")
        if seen.shape not in ((count,), (len(states), count)):
            raise InputError(
                f"signals must be {count} numbers, or a row of those for each state; "
                f"they have shape {seen.shape}"
            )
        return PlayerStates.of(states, seen)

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

    def times_of(self, observations: Floats) -> Ints:
        """Return the time step that each observation shows."""
        if observations.shape[1] != self.observation_size:
            raise InputError(
                f"an observation has {observations.shape[1]} numbers, and the game's env gives "
                f"{self.observation_size}. To act on a state, call result.act"
            )
        clock = observations[:, self.fields.time.start]
        return time_steps((clock + 1) / 2 * self.horizon, self.horizon)

    def observe(self, t: int, players: PlayerStates, population: int) -> Floats:
        """(n, size): the game's features, any signals, and then the features of the time."""
        features = self.features(t, players.states, population)
        time = time_features(t, self.horizon)
        times = np.broadcast_to(time, (len(players), len(time)))
        return np.hstack([features, players.signals, times])


def time_steps(times: Floats, horizon: int) -> Ints:
    """Round the `times` that observations show, which must be steps of an episode."""
    steps = np.round(times).astype(int)
    if (np.abs(times - steps) > 0.05).any() or steps.min() < 0 or steps.max() > horizon:
        raise InputError("this is no observation of the game's env: it shows no time step")
    return np.minimum(steps, horizon - 1)  # a batched env ignores the action after its last step
