"""A particle game as the algorithms use it: read once, and every call checked."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mfg_envs.inputs import limits
from mfg_envs.inputs.checks import Floats, InputError, floats, read_only, whole
from mfg_envs.inputs.declared import declared
from mfg_envs.inputs.outcomes import outcomes_by_scenario
from mfg_envs.particles.crowd import Crowd, Rollout
from mfg_envs.particles.game import ParticleGame, checked_dim, finite_horizon
from mfg_envs.particles.observations import ParticleSpaces
from mfg_envs.particles.scenarios import ParticleMeanField, each_scenario
from mfg_envs.particles.spaces import Spaces
from mfg_envs.step_counts import count_steps

# A few players are sampled from this many, since `start` may lay its players out in some order.
_LEAST_START = 1000


class CheckedParticleGame(ParticleSpaces):
    """Every call of a particle game's own methods goes through here.

    Attributes:
        discounts: (T+1,), the weight of each time.
        has_shock: whether the game has common noise.
    """

    has_shock = False

    def __init__(self, game: ParticleGame) -> None:
        self.game = game
        self.discount = declared(game, "discount", 1.0)
        self.n_populations = whole(game.n_populations, "n_populations", 1, limits.MAX_POPULATIONS)
        checked_dim(game.state_space)
        super().__init__(finite_horizon(game.horizon), game.state_space, game.action_space)
        self.discounts: Floats = self.discount ** np.arange(self.horizon + 1.0)
        self.has_own_observe = getattr(game.observe, "__func__", None) is not ParticleGame.observe
        self._final_reward = declared(game, "final_reward")
        self._features: int | None = None

    def _count_features(self) -> int:
        return self.features(0, self.sample_start(1, np.random.default_rng(0), 0), 0).shape[1]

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
