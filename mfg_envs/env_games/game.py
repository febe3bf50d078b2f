"""A Gymnasium env as a mean field game, and the spaces of its players.

A player observes what the env shows, and the time. A flat `Box` gets the time appended. Any other
space becomes a `Dict` without nesting, which is what Stable-Baselines3 takes, with a key `time`.
If the env has `action_masks()`, the observation is always a `Dict`, with a key `action_mask`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial, reduce
from operator import getitem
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
    require_memory,
    validated,
    whole,
)

Path = tuple[str | int, ...]  # the keys and indices that lead to a part of an observation
Parts = dict[str, np.ndarray]  # a batch of the env's own observations, by the key of each part
Row = list[np.ndarray]  # the parts of one observation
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
    is_nested = isinstance(space, spaces.MultiDiscrete) and len(space.shape) > 1
    if not isinstance(space, _LEAVES) or np.any(getattr(space, "start", 0)) or is_nested:
        place = "".join(f"[{key!r}]" for key in path)
        raise InputError(
            f"Stable-Baselines3 cannot take the env's observation_space{place}, {brief(space)}. It "
            "takes Box, MultiBinary, and Discrete or flat MultiDiscrete from 0, also within a "
            "Tuple or a Dict. Wrap the env, as in FilterObservation or TransformObservation"
        )
    is_plain = space.dtype != bool and space.shape  # SB3 needs numbers, and an axis
    yield path, _as_floats(space) if isinstance(space, spaces.Box) and not is_plain else space


def _as_floats(box: spaces.Box) -> spaces.Box:
    return spaces.Box(*np.atleast_1d(box.low.astype(np.float32), box.high.astype(np.float32)))


class EnvSpaces(Spaces):
    """The spaces of one population's env.

    Attributes:
        env_space: the env's own observation space.
        observation_space: the public one.
        has_image: whether some part of an observation is a picture of bytes.
        vector_type: the type and the shape (D,) of one of the `vectors`.
    """

    def __init__(self, env: gymnasium.Env, horizon: int) -> None:
        actions = env.action_space
        if isinstance(actions, spaces.MultiBinary):
            actions = spaces.MultiDiscrete(np.full(actions.shape, 2))
        elif isinstance(actions, spaces.Box) and actions.dtype.kind != "f":
            actions = _as_floats(actions)  # SB3 does not round them either
        try:
            super().__init__(actions)
        except InputError as error:
            raise InputError(f"the env's {error}. Wrap it, as in TransformAction") from None
        self.env_space = space = env.observation_space
        self.horizon = horizon
        self.is_masked = self.is_discrete and env.has_wrapper_attr("action_masks")
        # With a mask, what is read is a pair of the observation and the mask.
        mask = {"action_mask": ((1,), spaces.Box(0, 1, (self.outputs,)))}
        self._parts: dict[str, tuple[Path, Any]] = {**mask} if self.is_masked else {}
        for path, leaf in _leaves(space):
            key = "/".join(map(str, path)).replace(".", "_") or "observation"
            while key == "time" or key in self._parts:
                key += "_"
            self._parts[key] = (0, *path) if self.is_masked else path, leaf
        boxes = [leaf for _, leaf in self._parts.values() if isinstance(leaf, spaces.Box)]
        self.has_image = any(len(box.shape) == 3 and box.dtype == np.uint8 for box in boxes)
        self._sizes = [math.prod(leaf.shape) for _, leaf in self._parts.values()]
        common = np.result_type(*(leaf.dtype for _, leaf in self._parts.values()))
        self.vector_type = np.dtype((common, (sum(self._sizes),)))
        clock = spaces.Box(-1, 1, time_features(0, horizon).shape)
        self.is_flat = (
            isinstance(space, spaces.Box) and len(space.shape) == 1 and not self.is_masked
        )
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

    def require_room(self, count: int) -> None:
        """Refuse to hold this many observations at once, if they and their copies do not fit."""
        size = sum(self._sizes)
        require_memory(16 * count * size, f"holding {count:,} observations of {size:,} numbers")

    def read(self, observation: Any, is_final: bool = False, dtype: type | None = None) -> Row:
        """Copy each part of one observation. Nobody acts on a final one, so it may be anything."""
        row = []
        for path, leaf in self._parts.values():
            try:
                entry = reduce(getitem, path, observation) if path else observation
                part = np.array(entry, dtype or leaf.dtype)
                row.append(part if part.shape == leaf.shape else part.reshape(leaf.shape))
            except (LookupError, OverflowError, TypeError, ValueError):
                if not is_final:
                    raise self.refusal(observation) from None
                row.append(np.zeros(leaf.shape, leaf.dtype))
        return row

    def refusal(self, observation: object) -> InputError:
        """Return the error for a bad observation."""
        return InputError(
            f"the observation {brief(observation)} must be finite, and in the env's "
            f"observation_space, {brief(self.env_space)}"
            + f", and come in a pair with its action_masks(), ({self.outputs},)"
            * self.is_masked
        )

    def stacked(self, rows: Sequence[Row], is_final: ArrayLike = False) -> Parts:
        """Stack and check what `read` gave."""
        parts = dict(zip(self._parts, map(np.array, zip(*rows, strict=True)), strict=True))
        for key, part in parts.items():
            leaf = self._parts[key][1]
            if isinstance(leaf, spaces.Box | spaces.MultiBinary):
                is_valid = np.isfinite(part)
            else:
                is_valid = (part >= 0) & (part < (leaf.nvec if leaf.shape else leaf.n))
            if not is_valid.all():
                is_faulty = ~(is_valid.reshape(len(part), -1).all(axis=1) | is_final)
                if is_faulty.any():
                    raise self.refusal(part[is_faulty][0].tolist())
                part[~is_valid] = 0
        for mask in self.parts(parts["action_mask"]) if self.is_masked else ():
            mask[:] = (mask != 0) | ~mask.any(axis=1, keepdims=True)  # as in sb3-contrib
        return parts

    def with_time(self, parts: Parts, times: ArrayLike) -> Batch:
        """Return the public observations, as new arrays. `times` may be one time for all."""
        players = len(next(iter(parts.values())))
        clock = time_features(np.broadcast_to(times, players), self.horizon)
        if self.is_flat:
            return np.hstack([parts["observation"], clock], dtype=self.observation_space.dtype)
        copies = {key: part.copy() for key, part in parts.items()}
        return copies | {"time": clock.astype(np.float32)}

    def vectors(self, observations: Batch) -> np.ndarray:
        """Return `Parts` or public observations as rows of numbers (n, D), without the time."""
        if not isinstance(observations, dict):
            return observations[:, : self._sizes[0]].astype(self.vector_type.base)
        sizes = zip(self._parts, self._sizes, strict=True)
        rows = np.hstack([observations[key].reshape(-1, size) for key, size in sizes])
        return rows.astype(self.vector_type.base, copy=False)

    def parts_of(self, vectors: np.ndarray) -> Parts:
        """The inverse of `vectors`."""
        columns = np.split(vectors, np.cumsum(self._sizes)[:-1], axis=1)
        return {
            key: part.reshape(len(part), *leaf.shape).astype(leaf.dtype)
            for (key, (_, leaf)), part in zip(self._parts.items(), columns, strict=True)
        }

    def observed(self, vectors: np.ndarray, times: ArrayLike) -> Batch:
        """Return the public observations of `vectors`, at these `times`."""
        return self.with_time(self.parts_of(vectors), times)

    def flattened(self, vectors: np.ndarray) -> Floats:
        """Return the default features of `vectors`, in which a discrete number is one-hot."""
        columns = []
        for key, part in list(self.parts_of(vectors).items())[self.is_masked :]:
            leaf = self._parts[key][1]
            numbers = part.reshape(len(part), math.prod(leaf.shape))
            if isinstance(leaf, spaces.Box | spaces.MultiBinary):
                columns.append(numbers)
            else:
                counts = leaf.nvec if leaf.shape else [leaf.n]
                columns += [numbers[:, [k]] == np.arange(n) for k, n in enumerate(counts)]
        return np.hstack(columns, dtype=float)

    def times_of(self, observations: Batch) -> Ints:
        width = len(time_features(0, self.horizon))
        clock = observations[:, -width] if self.is_flat else observations["time"][:, 0]
        return time_steps((clock + 1) / 2 * self.horizon, self.horizon)

    def of_users(self, given: Any) -> Parts:
        """Check a user's list of the env's own observations."""
        is_list = isinstance(given, list | tuple | np.ndarray) and np.iterable(given)
        if not is_list or not len(given):
            raise InputError(f"give a list of the env's observations, not {brief(given)}")
        parts = self.stacked([self.read(each) for each in given])
        for key, exact in self.stacked([self.read(each, dtype=float) for each in given]).items():
            leaf = self._parts[key][1]
            is_exact = (exact == parts[key]).all()
            if not (
                isinstance(leaf, spaces.Box) or (is_exact and all(map(leaf.contains, parts[key])))
            ):
                raise self.refusal(given)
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

    @property
    def flattens(self) -> bool:
        """Whether the features are the default ones, which follow from the observation."""
        return isinstance(self.features, partial) and self.features.func is _flattened


def _maker(given: object) -> EnvMaker:
    if isinstance(given, str):
        try:
            # The spec also reaches a worker in which the id was never registered.
            with closing(gymnasium.make(given)) as env:
                return partial(gymnasium.make, env.spec or given, disable_env_checker=True)
        except (gymnasium.error.UnregisteredEnv, gymnasium.error.DeprecatedEnv) as error:
            raise InputError(f"cannot make the env {given!r}: {error}") from None
    _refuse_many_players(given)
    if not callable(given):
        raise InputError(
            "each player needs an env of their own, so give an id, or a function such as "
            f'lambda: gymnasium.make("FrozenLake-v1"); not {brief(given)}'
        )
    return given


def _refuse_many_players(env: object) -> None:
    if hasattr(env, "num_envs") or hasattr(env, "possible_agents"):
        raise InputError(
            f"{brief(env)} is a vector env or a PettingZoo env, which holds many players. Give a "
            "function that makes one player's gymnasium.Env. The game copies it, and the players "
            "meet through features and reward"
        )


def _first_copy(make_env: EnvMaker) -> gymnasium.Env:
    """Return a new env, after checking that the function gives another at each call."""
    env = make_env()
    if not isinstance(env, gymnasium.Env):
        _refuse_many_players(env)
        raise InputError(
            f"the function must return a gymnasium.Env, not {brief(env)}. Wrap an env of the old "
            "gym package in shimmy.GymV21CompatibilityV0 or GymV26CompatibilityV0"
        )
    layer = env
    while isinstance(layer, gymnasium.Wrapper):
        if getattr(layer, "update_running_mean", False):
            raise InputError(
                f"{type(layer).__name__} keeps running statistics, so the players' envs would "
                "drift apart. Remove it: the oracles scale observations and rewards"
            )
        layer = layer.env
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


def _flattened(of_env: EnvSpaces, env: gymnasium.Env, observation: Any) -> ArrayLike:
    space = of_env.env_space
    try:
        typed = observation if space.dtype is None else np.asarray(observation, space.dtype)
        is_box = type(space) is spaces.Box  # which is quicker without Gymnasium's dispatch
        return typed.ravel() if is_box else cast(np.ndarray, spaces.flatten(space, typed))
    except (LookupError, OverflowError, TypeError, ValueError):
        raise of_env.refusal(observation) from None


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
    return partial(_flattened, spaces)


def _count_features(features: Features, env: gymnasium.Env) -> int:
    signature = "reset(self, *, seed=None, options=None), and return (observation, info)"
    try:
        start = env.reset(seed=0)
    except TypeError as error:
        if "unexpected keyword" not in str(error):
            raise
        raise InputError(f"{error}. Write {signature}") from error
    if (
        not isinstance(start, tuple | list)
        or len(start) != 2
        or not isinstance(start[1], Mapping | None)
    ):
        raise InputError(f"the env's reset returns {brief(start)}. Write {signature}")
    first = np.atleast_1d(floats(features(env, start[0]), "features"))
    if first.ndim != 1 or not first.size:
        raise InputError(
            f"features must give one or more numbers (d,), not the shape {first.shape}"
        )
    return first.size
