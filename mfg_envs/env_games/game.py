"""A Gymnasium env as a mean field game, and the spaces of its players.

A player observes what the env shows, and the time. A flat `Box` gets the time appended. Any other
space becomes a `Dict` without nesting, which is what Stable-Baselines3 takes, with a key `time`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import gymnasium
import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from mfg_envs.core.crowd import Crowd
from mfg_envs.core.spaces import Batch, Spaces, time_features, time_steps, vector_batch
from mfg_envs.declared import checked_function, checked_names, declare
from mfg_envs.validation import (
    MAX_POPULATIONS,
    Floats,
    InputError,
    Ints,
    Share,
    brief,
    finite_horizon,
    floats,
    validated,
    whole,
)

Path = tuple[str | int, ...]  # the keys and indices that lead to a part of an observation
Parts = dict[str, np.ndarray]  # a batch of the env's own observations, by the key of each part
EnvMaker = Callable[[], gymnasium.Env]
Features = Callable[[gymnasium.Env, Any], ArrayLike]
_MOST_DEFAULT_FEATURES = 4096
_LEAVES = (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)


class EnvGame:
    """A mean field game in which each player has a copy of a Gymnasium env.

    The env is only ever reset and stepped. Players meet each other through their `features`, which
    are read before each step. A player whose env is terminated or truncated has finished, leaves
    the crowd, and earns nothing more.

    In the functions below, `crowd` is the `Crowd` of those who are still playing. A population's
    weights sum to its share of those. The crowd is empty once all have finished.

    Args:
        env: A Gymnasium id, or a function that makes a new env. A list has one for each population.
        horizon: T. By default it is the env's `max_episode_steps`.
        features: `f(env, observation)`, giving the numbers (d,) that describe a player to the
            others. A list has a function for each population. The default is the flattened
            observation, in which a `Discrete` is one-hot.
        reward: `f(t, features, actions, rewards, crowd, population)`, giving (n,) for a batch of n
            players. `rewards` are those of the env, and are the default. A row's result may depend
            on that row and on `crowd` alone.
        before_step: `f(env, t, crowd, population)`, which may change one player's env. Give it only
            where the mean field changes the dynamics, since every mixture must then be played anew.
        discount: The value is sum_t discount**t * r_t.
        outcomes: `f(t, crowd)`, giving a dict of the numbers that you care about.
        population_names, state_names, action_names: For figures and tables. `state_names` name the
            features.
        landmarks: Points (k, d) among the features that pictures mark.
    """

    @validated
    def __init__(
        self,
        env: EnvMaker | str | Sequence[EnvMaker | str],
        *,
        horizon: int | None = None,
        features: Features | Sequence[Features] | None = None,
        reward: Callable[[int, Floats, np.ndarray, Floats, Crowd, int], ArrayLike] | None = None,
        before_step: Callable[[gymnasium.Env, int, Crowd, int], object] | None = None,
        discount: Share | None = None,
        outcomes: Callable[[int, Crowd], Mapping[str, ArrayLike]] | None = None,
        population_names: Sequence[str] | None = None,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
        landmarks: ArrayLike | None = None,
    ) -> None:
        makers = list(map(_maker, env if isinstance(env, list | tuple) else [env]))
        count = whole(len(makers), "the number of envs", 1, MAX_POPULATIONS)
        given = features if isinstance(features, list | tuple) else [features] * count
        if len(given) != count:
            raise InputError(f"features must be one function, or one for each of the {count} envs")
        is_read = any(function is not None for function in (reward, before_step, outcomes))
        with ExitStack() as on_exit:
            envs = [on_exit.enter_context(closing(_first_copy(maker))) for maker in makers]
            self.n_populations = count
            self.horizon = finite_horizon(
                max(map(_time_limit, envs)) if horizon is None else horizon
            )
            spaces = [EnvSpaces(copy, self.horizon) for copy in envs]
            readers = [_reader(*pair, is_read) for pair in zip(given, spaces, strict=True)]
            dims = list(map(_count_features, readers, envs))
        marks = None if landmarks is None else floats(landmarks, "landmarks")
        if marks is not None and marks.shape[1:] != (max(dims),):
            raise InputError(f"landmarks has shape {marks.shape}; expected (k, {max(dims)})")
        first = spaces[0]
        has_choices = first.action_shape == () and first.is_discrete and np.size(action_names) != 1  # type: ignore[arg-type]
        n_names = first.outputs if has_choices else math.prod(first.action_shape)
        declare(
            self,
            populations=list(map(Population, makers, readers, spaces, dims)),
            reward=checked_function(
                reward, "reward", "t", "features", "actions", "rewards", "crowd", "population"
            ),
            before_step=checked_function(
                before_step, "before_step", "env", "t", "crowd", "population"
            ),
            discount=discount,
            outcomes=checked_function(outcomes, "outcomes", "t", "crowd"),
            population_names=checked_names(population_names, count, "population_names"),
            state_names=checked_names(state_names, max(dims), "state_names, one for each feature,"),
            action_names=checked_names(action_names, n_names, "action_names"),
            landmarks=marks,
        )


def _leaves(space: spaces.Space, path: Path = ()) -> Iterator[tuple[Path, spaces.Space]]:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        children = space.items() if isinstance(space, spaces.Dict) else enumerate(space)
        for key, child in children:
            yield from _leaves(child, (*path, key))
        return
    is_multi = isinstance(space, spaces.MultiDiscrete | spaces.MultiBinary)
    is_nested = is_multi and len(space.shape or ()) > 1
    if not isinstance(space, _LEAVES) or np.any(getattr(space, "start", 0)) or is_nested:
        place = "".join(f"[{key!r}]" for key in path)
        raise InputError(
            f"Stable-Baselines3 cannot take the env's observation_space{place}, {brief(space)}. It "
            "takes Box, flat MultiBinary, and Discrete or flat MultiDiscrete from 0, also within a "
            "Tuple or a Dict. Wrap the env, as in FilterObservation or TransformObservation"
        )
    yield path, space


class EnvSpaces(Spaces):
    """The spaces of one population's env.

    Attributes:
        env_space: the env's own observation space.
        observation_space: the public one.
        has_image: whether some part of an observation is a picture of bytes.
    """

    def __init__(self, env: gymnasium.Env, horizon: int) -> None:
        try:
            super().__init__(env.action_space)
        except InputError as error:
            raise InputError(f"the env's {error}. Wrap it, as in TransformAction") from None
        self.env_space = space = env.observation_space
        self._horizon = horizon
        self._parts = {
            "/".join(map(str, path)).replace(".", "_") or "observation": (path, leaf)
            for path, leaf in _leaves(space)
        }
        if "time" in self._parts:
            raise InputError(
                "the env's observations have a key time, which the game needs: rename it"
            )
        boxes = [leaf for _, leaf in self._parts.values() if isinstance(leaf, spaces.Box)]
        self.has_image = any(len(box.shape) == 3 and box.dtype == np.uint8 for box in boxes)
        clock = spaces.Box(-1, 1, time_features(0, horizon).shape)
        self.is_flat = isinstance(space, spaces.Box) and len(space.shape) == 1
        self.observation_space: spaces.Space = spaces.Dict(
            {key: leaf for key, (_, leaf) in self._parts.items()} | {"time": clock}
        )
        if isinstance(space, spaces.Box) and self.is_flat:
            dtype = np.float64 if space.dtype == np.float64 else np.float32
            low, high = np.hstack([[space.low, space.high], [clock.low, clock.high]]).astype(dtype)
            self.observation_space = spaces.Box(low, high, dtype=dtype)

    @property
    def observation_size(self) -> int:
        return spaces.flatdim(self.observation_space)

    def stacked(self, observations: Sequence[Any], dtype: type | None = None) -> Parts:
        """Stack single observations of the env. By default each part has its space's `dtype`."""
        parts = {}
        for key, (path, leaf) in self._parts.items():
            try:
                entries = observations
                for name in path:
                    entries = [entry[name] for entry in entries]
                shape = len(entries), *(leaf.shape or ())
                parts[key] = np.array(entries, dtype or leaf.dtype).reshape(shape)
            except (LookupError, OverflowError, TypeError, ValueError):
                raise InputError(
                    f"an observation such as {brief(observations[0])} is not in the env's "
                    f"observation_space, {brief(self.env_space)}"
                ) from None
        return parts

    def with_time(self, parts: Parts, times: ArrayLike) -> Batch:
        """Return the public observations, as new arrays. `times` may be one time for all."""
        players = len(next(iter(parts.values())))
        clock = time_features(np.broadcast_to(times, players), self._horizon)
        if self.is_flat:
            return np.hstack([parts["observation"], clock], dtype=self.observation_space.dtype)
        copies = {key: part.copy() for key, part in parts.items()}
        return copies | {"time": clock.astype(np.float32)}

    def times_of(self, observations: Batch) -> Ints:
        width = len(time_features(0, self._horizon))
        clock = observations[:, -width] if self.is_flat else observations["time"][:, 0]
        return time_steps((clock + 1) / 2 * self._horizon, self._horizon)

    def of_users(self, given: Any) -> Parts:
        """Check a user's list of the env's own observations."""
        is_list = isinstance(given, list | tuple | np.ndarray) and np.iterable(given)
        if not is_list or not len(given):
            raise InputError(f"give a list of the env's observations, not {brief(given)}")
        parts = self.stacked(list(given))
        for key, exact in self.stacked(list(given), float).items():
            leaf = self._parts[key][1]
            is_valid = bool(np.isfinite(exact).all())
            if not isinstance(leaf, spaces.Box):
                is_valid = (exact == parts[key]).all() and all(map(leaf.contains, parts[key]))
            if not is_valid:
                raise InputError(
                    f"the observations {brief(given)} are not all in {brief(self.env_space)}"
                )
        return parts

    def checked_batch(self, observation: object) -> tuple[Batch, bool]:
        batch: Batch = None
        if self.is_flat:
            batch, is_single = vector_batch(observation)
            batch = batch if batch.shape[1:] == self.observation_space.shape else None
        elif isinstance(observation, Mapping) and observation.keys() == {*self._parts, "time"}:
            is_single = np.ndim(observation["time"]) == 1
            rows = None if is_single else ...
            batch = {key: np.asarray(part)[rows] for key, part in observation.items()}
        if batch is None:
            raise InputError(
                f"expected observations of the game's env, {brief(self.observation_space)}. To act "
                "on those of your own env, which lack the time, call result.act"
            )
        return batch, is_single


@dataclass(frozen=True, eq=False)
class Population:
    """How to make a population's env, and how to read its `dim` features."""

    make_env: EnvMaker
    features: Features
    spaces: EnvSpaces
    dim: int


def _maker(given: object) -> EnvMaker:
    if isinstance(given, str):
        try:
            # The spec also reaches a worker in which the id was never registered.
            with closing(gymnasium.make(given)) as env:
                return partial(gymnasium.make, env.spec or given, disable_env_checker=True)
        except (gymnasium.error.UnregisteredEnv, gymnasium.error.DeprecatedEnv) as error:
            raise InputError(f"cannot make the env {given!r}: {error}") from None
    if not callable(given):
        raise InputError(
            "each player needs an env of their own, so give an id, or a function such as "
            f'lambda: gymnasium.make("FrozenLake-v1"); not {brief(given)}'
        )
    return given


def _first_copy(make_env: EnvMaker) -> gymnasium.Env:
    """Return a new env, after checking that the function gives another at each call."""
    env = make_env()
    if not isinstance(env, gymnasium.Env):
        raise InputError(f"the function must return a gymnasium.Env, not {brief(env)}")
    other = make_env()
    if other.unwrapped is env.unwrapped:
        raise InputError(
            "the function returns the same env at every call, so all players would share it. "
            "Make the env within the function"
        )
    other.close()
    return env


def _time_limit(env: gymnasium.Env) -> int:
    try:
        limit = env.get_wrapper_attr("_max_episode_steps")
    except AttributeError:
        limit = env.spec.max_episode_steps if env.spec else None
    if limit is None:
        raise InputError("the env has no max_episode_steps, so give the game a horizon")
    return limit


def _flattened(space: gymnasium.Space, env: gymnasium.Env, observation: object) -> ArrayLike:
    return cast(np.ndarray, gymnasium.spaces.flatten(space, observation))


def _nothing(env: gymnasium.Env, observation: object) -> ArrayLike:
    return [0.0]


def _reader(given: object, spaces: EnvSpaces, is_read: bool) -> Any:
    """Return the function for the features. By default, images that nobody reads are left out."""
    if given is not None:
        return checked_function(given, "features", "env", "observation")
    if spaces.has_image and not is_read:
        return _nothing
    if (size := gymnasium.spaces.flatdim(spaces.env_space)) > _MOST_DEFAULT_FEATURES:
        raise InputError(
            f"a flattened observation has {size:,} numbers, which the mean field would keep for "
            "every player and step. Give features=f(env, observation), with the few that matter"
        )
    return partial(_flattened, spaces.env_space)


def _count_features(features: Features, env: gymnasium.Env) -> int:
    observation, _ = env.reset(seed=0)
    first = np.atleast_1d(floats(features(env, observation), "features"))
    if first.ndim != 1 or not first.size:
        raise InputError(
            f"features must give one or more numbers (d,), not the shape {first.shape}"
        )
    return first.size
