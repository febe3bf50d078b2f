"""A particle game as the algorithms use it: read once, and every call checked."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from mfg_envs.inputs import limits
from mfg_envs.inputs.checks import Floats, InputError, floats, read_only, whole
from mfg_envs.inputs.declared import declared
from mfg_envs.inputs.outcomes import outcomes_by_scenario
from mfg_envs.particles.bounds import inner_bounds, is_bounded, outer_bounds
from mfg_envs.particles.crowd import Crowd, Rollout
from mfg_envs.particles.game import ParticleGame, checked_sizes, finite_horizon

_TIME_KNOTS = 20
# A state may pass a bound by this share of its coordinate's scale, which is rounding.
_BOUND_SLACK = 1e-6
# A few players are sampled from this many, since `start` may lay its players out in some order.
_LEAST_START = 1000


def _increment(k: int) -> float:
    """The k-th metallic mean. The first is the golden ratio, whose multiples spread most evenly."""
    return (k + 1 + math.sqrt((k + 1) ** 2 + 4)) / 2


class CheckedParticleGame:
    """Every call of a particle game's own methods goes through here.

    Attributes:
        outputs: the number of discrete choices, or of an action's coordinates.
        choices: how many each part of a discrete action has. `Discrete` has one part.
        low, high: a continuous action's bounds, flat.
        discounts: (T+1,), the weight of each time.
        n_signals: the number of signals. A strategy acts on rows that hold a state and then those.
    """

    kind = "particle"
    n_signals = 0

    def __init__(self, game: ParticleGame) -> None:
        self.game = game
        self.discount = declared(game, "discount", 1.0)
        self.horizon = finite_horizon(game.horizon)
        self.n_populations = whole(game.n_populations, "n_populations", 1, limits.MAX_POPULATIONS)
        self.dim, self.outputs = checked_sizes(game.state_space, game.action_space)
        self.is_discrete = not isinstance(game.action_space, spaces.Box)
        self.action_shape: tuple[int, ...] = game.action_space.shape or ()
        self.action_type = int if self.is_discrete else float
        if isinstance(game.action_space, spaces.Box):
            self.low, self.high = inner_bounds(game.action_space)
        else:
            self.choices: list[int] = np.ravel(
                getattr(game.action_space, "nvec", self.outputs)
            ).tolist()
        self.discounts: Floats = self.discount ** np.arange(self.horizon + 1.0)
        self._final_reward = declared(game, "final_reward")
        self._least, self._most = outer_bounds(game.state_space)
        self._knots = np.linspace(0, self.horizon, min(self.horizon, _TIME_KNOTS) + 1)
        self._features: int | None = None

    @cached_property
    def observation_size(self) -> int:
        """The length of what `observe` gives."""
        state = self.sample_start(1, np.random.default_rng(0), 0)
        return self.observe(0, np.pad(state, ((0, 0), (0, self.n_signals))), 0).shape[1]

    def parts(self, scores: Floats) -> list[Floats]:
        """`scores` (n, outputs) of all discrete choices, split into those of each part."""
        return np.split(scores, np.cumsum(self.choices)[:-1], axis=1)

    def choose(self, scores: Floats) -> NDArray[Any]:
        """The discrete actions that take the choice with the highest score in each part."""
        chosen = np.column_stack([own.argmax(axis=1) for own in self.parts(scores)])
        return chosen.reshape(-1, *self.action_shape)

    def draw(self, weights: Floats, rng: np.random.Generator) -> NDArray[Any]:
        """Discrete actions, with each part drawn in proportion to its `weights` (n, outputs).

        Players with similar weights get evenly spread draws, as in Array-RQMC. Each has the right
        distribution, and the share of them who take an action has far less noise.
        """
        chosen = []
        for k, part in enumerate(self.parts(weights)):
            thresholds = part.cumsum(axis=1)[:, :-1] / part.sum(axis=1, keepdims=True)
            order = thresholds.sum(axis=1).argsort(kind="stable")
            uniforms = np.empty(len(part))
            uniforms[order] = (rng.random() + np.arange(len(part)) * _increment(k)) % 1
            chosen.append((thresholds <= uniforms[:, None]).sum(axis=1))
        return np.column_stack(chosen).reshape(-1, *self.action_shape)

    def indicators(self, actions: NDArray[Any]) -> Floats:
        """(n, outputs): discrete `actions`, with each part one-hot."""
        parts = zip(actions.reshape(len(actions), -1).T, self.choices, strict=True)
        return np.hstack([own[:, None] == np.arange(count) for own, count in parts]).astype(float)

    def uniform_actions(self, players: int, rng: np.random.Generator) -> NDArray[Any]:
        """An action for each player, drawn uniformly from the space."""
        if self.is_discrete:
            actions = np.column_stack([rng.integers(count, size=players) for count in self.choices])
            return actions.reshape(-1, *self.action_shape)
        numbers = rng.uniform(self.low, self.high, (players, self.outputs))
        return numbers.reshape(-1, *self.action_shape)

    def entries(self, players: int) -> int:
        """The size of a rollout with this many `players` in each population."""
        per_step = self.dim + math.prod(self.action_shape) + 1
        return self.n_populations * (self.horizon + 1) * players * per_step

    def rollout_bytes(self, players: int) -> int:
        """The memory that making such a rollout takes. A strategy scores every discrete choice."""
        return 12 * self.entries(players) + 24 * players * self.outputs

    def _call(self, name: str, where: str, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*(read_only(a) if type(a) is np.ndarray else a for a in arguments))
        except ValueError as error:
            if "broadcast" in str(error):
                error.add_note(f"In {name} at {where}. Note that its batch is not the crowd.")
            if "read-only" not in str(error):
                raise
            raise InputError(f"{name} at {where} changes an input array: work on a copy") from error

    def _array(
        self, name: str, t: int, population: int, shape: tuple[int | None, ...], *arguments: Any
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

    def with_signals(self, states: Floats, signals: object) -> Floats:
        """The rows that a strategy acts on, from a user's `states` and `signals`."""
        if signals is not None:
            raise InputError("signals are for a particle game with a shock")
        return states

    def signals_of(self, t: int, crowd: Crowd) -> Floats:
        """(j,): what everyone sees of the `crowd`, before it acts."""
        return np.zeros(0)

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

    def summary(self, t: int, crowd: Crowd) -> Any:
        """What `reward` and `move` get. At the horizon it is the crowd itself."""
        if t == self.horizon:
            return crowd
        return self._call("summary", f"time {t}", self.game.summary, t, crowd)

    def reward(self, t: int, states: Floats, actions: Any, summary: Any, population: int) -> Floats:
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
        actions: NDArray[Any],
        summary: Any,
        rng: np.random.Generator,
        population: int,
    ) -> Floats:
        """(n, d)."""
        after = self._array("move", t, population, states.shape, t, states, actions, summary, rng)
        return self._inside(f"move at time {t}, population {population} gives", after, states)

    def outcomes(self, mean_field: Any) -> dict[str, Floats]:
        """Each of the game's own outcomes in each scenario, (S, T)."""
        crowds = map(mean_field.crowd, range(self.horizon))
        return outcomes_by_scenario([(declared(self.game, "outcomes"), crowds)])

    def features(self, t: int, states: Floats, population: int) -> Floats:
        """(n, k), with the same k at every time and in every population."""
        seen = self._array("observe", t, population, (len(states), self._features), t, states)
        self._features = seen.shape[1]
        return seen

    def time_features(self, t: int) -> Floats:
        """The time from -1 to 1, and then one-hot. If T > 20, 21 hat functions replace that."""
        nearness = 1 - np.abs(self._knots - t) / self._knots[1]
        return np.concatenate([[2 * t / self.horizon - 1], nearness.clip(0)])

    def observe(self, t: int, rows: Floats, population: int) -> Floats:
        """(n, size): the game's features, any signals, and then the features of the time."""
        features = self.features(t, rows[:, : self.dim], population)
        signals = rows[:, self.dim : self.dim + self.n_signals]
        time = self.time_features(t)
        return np.hstack([features, signals, np.broadcast_to(time, (len(rows), len(time)))])
