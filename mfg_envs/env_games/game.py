"""A Gymnasium env as a mean field game."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import gymnasium
import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from mfg_envs import validation
from mfg_envs.core.crowd import Crowd
from mfg_envs.core.spaces import checked_action_names
from mfg_envs.declared import checked_function, checked_landmarks, checked_names, declare
from mfg_envs.env_games.spaces import EnvSpaces
from mfg_envs.validation import Floats, InputError, Share, brief, floats, validated

EnvMaker = Callable[[], gymnasium.Env]
Features = Callable[[gymnasium.Env, Any], ArrayLike]
_MOST_DEFAULT_FEATURES = 4096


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
        count = validation.whole(len(makers), "the number of envs", 1, validation.MAX_POPULATIONS)
        given = features if isinstance(features, list | tuple) else [features] * count
        if len(given) != count:
            raise InputError(f"features must be one function, or one for each of the {count} envs")
        is_read = any(function is not None for function in (reward, before_step, outcomes))
        with ExitStack() as on_exit:
            envs = [on_exit.enter_context(closing(_first_copy(maker))) for maker in makers]
            self.n_populations = count
            steps = max(map(_time_limit, envs)) if horizon is None else horizon
            self.horizon = validation.finite_horizon(steps)
            spaces = [EnvSpaces(copy, self.horizon) for copy in envs]
            readers = [_reader(*pair, is_read) for pair in zip(given, spaces, strict=True)]
            dims = list(map(_count_features, readers, envs))
        declare(
            self,
            populations=list(map(Population, makers, readers, spaces, dims)),
            reward=checked_function(
                reward, "reward(t, features, actions, rewards, crowd, population)"
            ),
            before_step=checked_function(before_step, "before_step(env, t, crowd, population)"),
            discount=discount,
            outcomes=checked_function(outcomes, "outcomes(t, crowd)"),
            population_names=checked_names(population_names, count, "population_names"),
            state_names=checked_names(state_names, max(dims), "state_names, one for each feature,"),
            action_names=checked_action_names(action_names, spaces[0].action_space),
            landmarks=checked_landmarks(landmarks, max(dims)),
        )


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
        return checked_function(given, "features(env, observation)")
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
    is_pair = isinstance(start, tuple | list) and len(start) == 2
    if not is_pair or not isinstance(start[1], Mapping | None):
        raise InputError(f"the env's reset returns {brief(start)}. Write {signature}")
    first = np.atleast_1d(floats(features(env, start[0]), "features"))
    if first.ndim != 1 or not first.size:
        raise InputError(
            f"features must give one or more numbers (d,), not the shape {first.shape}"
        )
    return first.size
