"""A particle game as the algorithms use it: read once, and every call checked."""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from mfg_envs.inputs import limits
from mfg_envs.inputs.checks import Floats, InputError, Ints, floats, read_only, whole
from mfg_envs.inputs.declared import declared
from mfg_envs.inputs.outcomes import outcomes_by_scenario
from mfg_envs.particles.bounds import is_bounded, outer_bounds
from mfg_envs.particles.crowd import Crowd, Rollout
from mfg_envs.particles.game import ParticleGame, checked_dim, finite_horizon
from mfg_envs.particles.scenarios import ParticleMeanField, PlayerStates, each_scenario
from mfg_envs.particles.spaces import Spaces, time_features
from mfg_envs.step_counts import count_steps

# A state may pass a bound by this share of its coordinate's scale, which is rounding.
_BOUND_SLACK = 1e-6
# A few players are sampled from this many, since `start` may lay its players out in some order.
_LEAST_START = 1000


class ObservationFields(NamedTuple):
    """The columns of each part of an observation."""

    features: slice
    signals: slice
    time: slice


class CheckedParticleGame(Spaces):
    """Every call of a particle game's own methods goes through here.

    Attributes:
        discounts: (T+1,), the weight of each time.
        n_signals: the number of signals, which is 0 without a shock.
        visited: a population and some of its states (T+1, n, d), if an agent acts on observations.
    """

    kind = "particle"
    n_signals = 0
    visited: tuple[int, Floats] | None = None

    def __init__(self, game: ParticleGame) -> None:
        self.game = game
        self.discount = declared(game, "discount", 1.0)
        self.horizon = finite_horizon(game.horizon)
        self.n_populations = whole(game.n_populations, "n_populations", 1, limits.MAX_POPULATIONS)
        self.dim = checked_dim(game.state_space)
        super().__init__(game.action_space)
        self.discounts: Floats = self.discount ** np.arange(self.horizon + 1.0)
        self.has_own_observe = getattr(game.observe, "__func__", None) is not ParticleGame.observe
        self._final_reward = declared(game, "final_reward")
        self._least, self._most = outer_bounds(game.state_space)
        self._features: int | None = None

    @cached_property
    def fields(self) -> ObservationFields:
        """Where `observe` puts each part."""
        state = self.sample_start(1, np.random.default_rng(0), 0)
        sizes = (
            self.features(0, state, 0).shape[1],
            self.n_signals,
            len(time_features(0, self.horizon)),
        )
        edges = [0, *accumulate(sizes)]
        return ObservationFields(*map(slice, edges, edges[1:]))

    @property
    def observation_size(self) -> int:
        """The length of what `observe` gives."""
        return self.fields.time.stop

    def spaces_of(self, population: int) -> Spaces:
        """Return the population's spaces, which are the same for all."""
        return self

    def entries(self, players: int) -> int:
        """The size of a rollout with this many `players` in each population."""
        per_step = self.dim + math.prod(self.action_shape) + 1
        return self.n_populations * (self.horizon + 1) * players * per_step

    def rollout_bytes(self, players: int) -> int:
        """The memory that making such a rollout takes. A strategy scores every discrete choice."""
        return 12 * self.entries(players) + 24 * players * self.outputs

    def _call(self, name: str, where: str, function: Callable[..., Any], *arguments: object) -> Any:
        try:
            return function(*(read_only(a) if type(a) is np.ndarray else a for a in arguments))
        except ValueError as error:
            if "broadcast" in str(error):
                error.add_note(f"In {name} at {where}. Note that its batch is not the crowd.")
            if "read-only" not in str(error):
                raise
            raise InputError(f"{name} at {where} changes an input array: work on a copy") from error

    def _array(
        self, name: str, t: int, population: int, shape: tuple[int | None, ...], *arguments: object
    ) -> Floats:
        """What the game's method `name` returns, which must be finite and have this shape."""
        where = f"time {t}, population {population}"
        function = self._final_reward if name == "final_reward" else getattr(self.game, name)
        array = floats(
            self._call(name, where, function, *arguments, population), f"{name} at {where}"
        )
        if array.ndim != len(shape) or any(
            n not in (None, m) for n, m in zip(shape, array.shape, strict=True)
        ):
            wanted = str(shape).replace("None", "k")
            raise InputError(f"{name} at {where} has shape {array.shape}; expected {wanted}")
        if not np.isfinite(array).all():
            player = np.argwhere(~np.isfinite(array))[0, 0]
            raise InputError(f"{name} at {where} gives NaN or infinity for player {player}")
        return array

    def checked_states(self, states: Floats) -> Floats:
        """A copy of a user's `states`, which must lie in the space."""
        return self._inside("states has", states, states) if len(states) else states

    def with_signals(self, states: Floats, signals: object) -> PlayerStates:
        """Return players in a user's `states`, who see the user's `signals`."""
        if signals is not None:
            raise InputError("signals are for a particle game with a shock")
        return PlayerStates.of(states)

    def signals(self, t: int, crowd: Crowd) -> Floats:
        """(j,): what everyone sees of the `crowd`, before it acts."""
        return np.zeros(0)

    def draw_paths(self, count: int, rng: np.random.Generator) -> Floats:
        """Return `count` paths of the shock, (S, T+1, k). Without one, there is one empty path."""
        return np.zeros((1, self.horizon + 1, 0))

    def common_noise_of(self, played: Rollout) -> tuple[Floats, Floats]:
        """Return checked copies of the shocks (T+1, k) and signals (T+1, j) of a user's rollout."""
        if played.shocks is not None:
            raise InputError("this mean field has common noise, and the game has no shock")
        return np.zeros((self.horizon + 1, 0)), np.zeros((self.horizon + 1, 0))

    def common_parts(self, played: Rollout) -> dict[str, Floats]:
        """Results of the game's `shock` and `signals` on `played`, for its fingerprint."""
        return {}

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

    def start(self, players: int, rng: np.random.Generator, population: int) -> Floats:
        """(players, d)."""
        states = self._array("start", 0, population, (players, self.dim), players, rng)
        return self._inside(f"start at time 0, population {population} gives", states, states)

    def sample_start(self, players: int, rng: np.random.Generator, population: int) -> Floats:
        """(players, d): a fair sample however few they are, even if `start` is a `linspace`."""
        if players >= _LEAST_START:
            return self.start(players, rng, population)
        pool = self.start(_LEAST_START, rng, population)
        return pool[rng.choice(_LEAST_START, players, replace=False)]

    def summary(self, t: int, crowd: Crowd) -> object:
        """What `reward` and `move` get. At the horizon it is the crowd itself."""
        if t == self.horizon:
            return crowd
        return self._call("summary", f"time {t}", self.game.summary, t, crowd)

    def reward(
        self, t: int, states: Floats, actions: object, summary: object, population: int
    ) -> Floats:
        """(n,), undiscounted. At the horizon it is the final reward, and `actions` are ignored."""
        if t < self.horizon:
            return self._array("reward", t, population, (len(states),), t, states, actions, summary)
        if self._final_reward is None:
            return np.zeros(len(states))
        return self._array("final_reward", t, population, (len(states),), states, summary)

    def move(
        self,
        t: int,
        states: Floats,
        actions: np.ndarray,
        summary: object,
        rng: np.random.Generator,
        population: int,
    ) -> Floats:
        """(n, d)."""
        count_steps(len(states))
        after = self._array("move", t, population, states.shape, t, states, actions, summary, rng)
        return self._inside(f"move at time {t}, population {population} gives", after, states)

    def step(
        self,
        t: int,
        states: Floats,
        actions: np.ndarray,
        summary: object,
        last_crowd: object,
        rng: np.random.Generator,
        population: int,
    ) -> tuple[Floats, Floats]:
        """Return the next states and the rewards. The last step adds the final reward."""
        after = self.move(t, states, actions, summary, rng, population)
        rewards = self.reward(t, states, actions, summary, population).copy()
        if t + 1 == self.horizon:
            rewards += self.discount * self.reward(t + 1, after, actions, last_crowd, population)
        return after, rewards

    def outcomes(self, mean_field: ParticleMeanField) -> dict[str, Floats]:
        """Each of the game's own outcomes in each scenario, (S, T)."""
        outcomes = declared(self.game, "outcomes")
        times = range(self.horizon)
        return outcomes_by_scenario(
            (outcomes, map(played.crowd, times)) for played in each_scenario(mean_field)
        )

    def features(self, t: int, states: Floats, population: int) -> Floats:
        """(n, k), with the same k at every time and in every population."""
        seen = self._array("observe", t, population, (len(states), self._features), t, states)
        self._features = seen.shape[1]
        return seen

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
