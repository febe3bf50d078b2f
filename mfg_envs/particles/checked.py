"""A particle game as the algorithms use it: read once, and every call checked."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.random import Generator

from mfg_envs import validation
from mfg_envs.core.crowd import Crowd, Rollout
from mfg_envs.core.scenarios import ParticleMeanField, PlayerStates, each_scenario
from mfg_envs.core.spaces import ParticleSpaces, Spaces
from mfg_envs.declared import declared, outcomes_by_scenario
from mfg_envs.parallel import count_steps
from mfg_envs.particles.game import ParticleGame, checked_dim
from mfg_envs.particles.generators import ScriptedGenerator, normal_quantiles
from mfg_envs.validation import MAX_POPULATIONS, Floats, InputError, floats, read_only, whole

# A few players are sampled from this many, since `start` may lay its players out in some order.
_LEAST_START = 1000
SCRIPTED_DRAWS = 4  # of each call of `shock`; further ones are independent
_SOBOL_FREQUENCIES = 16
_TOO_EARLY = "Signals come before anyone acts, so their crowd has no actions and no next_shock"


class CheckedParticleGame(ParticleSpaces):
    """Every call of a particle game's own methods goes through here.

    Attributes:
        discounts: (T+1,), the weight of each time.
        has_shock: whether the game has common noise.
    """

    def __init__(self, game: ParticleGame) -> None:
        self.definition = game
        self.discount = declared(game, "discount", 1.0)
        self.n_populations = whole(game.n_populations, "n_populations", 1, MAX_POPULATIONS)
        checked_dim(game.state_space)
        horizon = validation.finite_horizon(game.horizon)
        super().__init__(horizon, game.state_space, game.action_space)
        self.discounts: Floats = self.discount ** np.arange(self.horizon + 1.0)
        self.has_own_observe = getattr(game.observe, "__func__", None) is not ParticleGame.observe
        self._final_reward = declared(game, "final_reward")
        self._shock = declared(game, "shock")
        self._signals = declared(game, "signals")
        self.has_shock = self._shock is not None
        self._sizes: dict[str, int] = {}  # of what each function has returned so far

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
        function = self._final_reward if name == "final_reward" else getattr(self.definition, name)
        answer = self._call(name, where, function, *arguments, population)
        array = floats(answer, f"{name} at {where}")
        sizes = zip(shape, array.shape, strict=False)
        if array.ndim != len(shape) or any(n not in (None, m) for n, m in sizes):
            wanted = str(shape).replace("None", "k")
            raise InputError(f"{name} at {where} has shape {array.shape}; expected {wanted}")
        if not np.isfinite(array).all():
            player = np.argwhere(~np.isfinite(array))[0, 0]
            raise InputError(f"{name} at {where} gives NaN or infinity for player {player}")
        return array

    def start(self, players: int, rng: Generator, population: int) -> Floats:
        """(players, d)."""
        states = self._array("start", 0, population, (players, self.dim), players, rng)
        return self._inside(f"start at time 0, population {population} gives", states, states)

    def sample_start(self, players: int, rng: Generator, population: int) -> Floats:
        """(players, d): a fair sample however few they are, even if `start` is a `linspace`."""
        if players >= _LEAST_START:
            return self.start(players, rng, population)
        many = self.start(_LEAST_START, rng, population)
        return many[rng.choice(_LEAST_START, players, replace=False)]

    def summary(self, t: int, crowd: Crowd) -> object:
        """What `reward` and `move` get. At the horizon it is the crowd itself."""
        if t == self.horizon:
            return crowd
        return self._call("summary", f"time {t}", self.definition.summary, t, crowd)

    def reward(self, t: int, states: Floats, actions: Any, summary: Any, population: int) -> Floats:
        """(n,), undiscounted. At the horizon it is the final reward, and `actions` are ignored."""
        if t < self.horizon:
            return self._array("reward", t, population, (len(states),), t, states, actions, summary)
        if self._final_reward is None:
            return np.zeros(len(states))
        return self._array("final_reward", t, population, (len(states),), states, summary)

    def move(
        self, t: int, states: Floats, actions: Any, summary: Any, rng: Generator, population: int
    ) -> Floats:
        """(n, d)."""
        count_steps(len(states))
        after = self._array("move", t, population, states.shape, t, states, actions, summary, rng)
        return self._inside(f"move at time {t}, population {population} gives", after, states)

    def step(
        self, t: int, players: PlayerStates, actions: Any, summaries: Sequence[Any], rng: Generator
    ) -> tuple[Floats, Floats]:
        """Return the next states and the rewards, given the summary and the crowd at time T."""
        summary, last_crowd = summaries
        i = players.population
        after = self.move(t, players.states, actions, summary, rng, i)
        rewards = self.reward(t, players.states, actions, summary, i).copy()
        if t + 1 == self.horizon:
            rewards += self.discount * self.reward(t + 1, after, actions, last_crowd, i)
        return after, rewards

    def outcomes(self, mean_field: ParticleMeanField) -> dict[str, Floats]:
        """Each of the game's own outcomes in each scenario, (S, T)."""
        outcomes = declared(self.definition, "outcomes")
        times = range(self.horizon)
        scenarios = each_scenario(mean_field)
        return outcomes_by_scenario((outcomes, map(one.crowd, times)) for one in scenarios)

    def features(self, t: int, states: Floats, population: int) -> Floats:
        """(n, k), with the same k at every time and in every population."""
        shape = len(states), self._sizes.get("observe")
        seen = self._array("observe", t, population, shape, t, states)
        self._sizes["observe"] = seen.shape[1]
        return seen

    def _vector(self, name: str, t: int, function: Callable[..., Any], *arguments: Any) -> Floats:
        """What the game's `name` returns, which must be finite and always of the same length."""
        what = f"{name} at time {t}"
        answer = self._call(name, f"time {t}", function, t, *arguments)
        vector = np.array(floats(answer, what), ndmin=1)
        size = self._sizes.setdefault(name, vector.size)
        if not size:
            raise InputError(f"{what} is empty: give at least one number, even if it is constant")
        if vector.shape != (size,):
            raise InputError(f"{what} has shape {vector.shape}; expected ({size},)")
        if not np.isfinite(vector).all():
            hint = f". {_TOO_EARLY}" if name == "signals" else ""
            raise InputError(f"{what} gives None, NaN or infinity{hint}")
        return vector

    def shock(self, t: int, last: Floats | None, rng: Generator) -> Floats:
        """(k,), the common state at time `t`."""
        return self._vector("shock", t, self._shock, last, rng)

    def signals(self, t: int, crowd: Crowd) -> Floats:
        """(j,): what everyone sees of the `crowd`, before it acts."""
        if not self.has_shock:
            return np.zeros(0)
        crowd = Crowd(crowd.states, [], crowd.weights, crowd.shock)  # nothing later can enter them
        if self._signals is None:
            return np.concatenate([crowd.shock, *map(crowd.mean, range(self.n_populations))])
        try:
            return self._vector("signals", t, self._signals, crowd)
        except (TypeError, IndexError, AttributeError) as error:
            error.add_note(_TOO_EARLY)
            raise

    @cached_property
    def n_signals(self) -> int:  # type: ignore[override]
        if not self.has_shock:
            return 0
        rng = np.random.default_rng(0)
        states = [self.sample_start(100, rng, i) for i in range(self.n_populations)]
        weights = [np.full(100, 0.01)] * len(states)
        return len(self.signals(0, Crowd(states, [], weights, self.shock(0, None, rng))))

    def common_noise_of(self, played: Rollout) -> tuple[Floats, Floats]:
        """Return checked copies of the shocks (T+1, k) and signals (T+1, j) of a user's rollout."""
        if not self.has_shock:
            if played.shocks is not None:
                raise InputError("this mean field has common noise, and the game has no shock")
            return np.zeros((self.horizon + 1, 0)), np.zeros((self.horizon + 1, 0))
        if played.shocks is None:
            raise InputError(
                "the game has a shock, so its mean field is the `mean_field` of a result with "
                "common noise, or one or more rollouts of such a result"
            )
        signals = floats(played.signals, "the mean field's signals")
        if signals.shape != (self.horizon + 1, self.n_signals):
            raise InputError(
                f"the mean field's signals have shape {signals.shape}; the game gives "
                f"{self.n_signals} at each time"
            )
        return self.checked_path(played.shocks), signals

    def checked_path(self, given: object) -> Floats:
        """A copy of a user's path of the shock, (T+1, k)."""
        expected = self.horizon + 1, len(self.shock(0, None, np.random.default_rng(0)))
        path = floats(given, "shocks").copy()
        path = path[:, None] if path.ndim == 1 else path
        if path.shape != expected or not np.isfinite(path).all():
            raise InputError(
                f"shocks must be finite numbers {expected}: (time from 0 to T, coordinate); "
                f"they have shape {path.shape}"
            )
        return path

    def draw_paths(self, count: int, rng: Generator) -> Floats:
        """(count, T+1, k): paths of the shock, each with the game's own distribution.

        They are spread by randomised quasi-Monte Carlo, and paths 2i and 2i + 1 are antithetic.
        Any first few pairs are well spread by themselves. Without a shock, there is one empty path.
        """
        if not self.has_shock:
            return np.zeros((1, self.horizon + 1, 0))
        paths = []
        for normals in _spread_normals(count, self.horizon, rng):
            path: list[Any] = [None]
            for t, draws in enumerate(normals):
                path.append(self.shock(t, path[-1], ScriptedGenerator(rng, draws)))
            paths.append(path[1:])
        return np.array(paths)


def _spread_normals(count: int, horizon: int, rng: Generator) -> Floats:
    """(count, T+1, draws): standard normals, which are independent within each path.

    A scrambled Sobol sequence gives the slowest components of a cosine transform over time. Like
    the principal components of a Brownian path, those decide most of where it goes.
    """
    pairs = math.ceil(count / 2)
    spread = min(horizon + 1, _SOBOL_FREQUENCIES)
    sequence = scipy.stats.qmc.Sobol(spread * SCRIPTED_DRAWS, rng=rng)
    sobol = sequence.random_base2(math.ceil(math.log2(pairs)))
    components = rng.standard_normal((pairs, horizon + 1, SCRIPTED_DRAWS))
    shares = sobol[:pairs].reshape(pairs, SCRIPTED_DRAWS, spread).swapaxes(1, 2)
    components[:, :spread] = normal_quantiles(shares + 2.0**-31)  # the points lie on a lattice
    steps = scipy.fft.idct(components[:, :-1], axis=1, norm="ortho")
    normals = np.concatenate([components[:, -1:], steps], axis=1)
    return np.stack([normals, -normals], axis=1).reshape(-1, *normals.shape[1:])[:count]
