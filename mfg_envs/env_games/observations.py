"""The public observations of an `EnvGame`: the env's own, and the time.

A flat `Box` gets the time appended. Any other space becomes a `Dict` without nesting, which is what
Stable-Baselines3 takes, with the further key `time`.
"""

import operator
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from mfg_envs.inputs.checks import InputError, brief
from mfg_envs.particles.spaces import Batch, Spaces, time_features, vector_batch

Path = tuple[str | int, ...]  # the keys and indices that lead to a part of an observation
Parts = dict[str, np.ndarray]  # a batch of the env's own observations, by the key of each part
_LEAVES = (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)


def _leaves(space: spaces.Space, path: Path = ()) -> Iterator[tuple[Path, spaces.Space]]:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        children = space.items() if isinstance(space, spaces.Dict) else enumerate(space)
        for key, child in children:
            yield from _leaves(child, (*path, key))
        return
    is_nested = (
        isinstance(space, spaces.MultiDiscrete | spaces.MultiBinary) and len(space.shape) > 1
    )
    if not isinstance(space, _LEAVES) or np.any(getattr(space, "start", 0)) or is_nested:
        place = "".join(f"[{key!r}]" for key in path)
        raise InputError(
            f"Stable-Baselines3 cannot take the env's observation_space{place}, {brief(space)}. It "
            "takes Box, flat MultiBinary, and Discrete or flat MultiDiscrete from 0, also within a "
            "Tuple or a Dict. Wrap the env, as in FilterObservation or TransformObservation"
        )
    yield path, space


def is_image(space: spaces.Space) -> bool:
    """Return whether `space` holds pictures of bytes."""
    return isinstance(space, spaces.Box) and len(space.shape) == 3 and space.dtype == np.uint8


class EnvSpaces(Spaces):
    """The spaces of one population's env.

    Attributes:
        env_space: the env's own observation space.
        observation_space: the public one.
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

    @property
    def has_image(self) -> bool:
        """Whether some part of an observation is a picture."""
        return any(is_image(leaf) for _, leaf in self._parts.values())

    def stacked(self, observations: Sequence[Any], dtype: type | None = None) -> Parts:
        """Stack single observations of the env. By default each part has its space's `dtype`."""
        parts = {}
        for key, (path, leaf) in self._parts.items():
            try:
                entries = (
                    [reduce(operator.getitem, path, o) for o in observations]
                    if path
                    else observations
                )
                parts[key] = np.array(entries, dtype or leaf.dtype).reshape(
                    len(entries), *leaf.shape or ()
                )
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
        return {key: part.copy() for key, part in parts.items()} | {
            "time": clock.astype(np.float32)
        }

    def of_users(self, given: object) -> Parts:
        """Check a user's list of the env's own observations."""
        if (
            not isinstance(given, list | tuple | np.ndarray)
            or not np.iterable(given)
            or not len(given)
        ):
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
            batch = {
                k: np.asarray(part)[None if is_single else ...] for k, part in observation.items()
            }
        if batch is None:
            raise InputError(
                f"expected observations of the game's env, {brief(self.observation_space)}. To act "
                "on those of your own env, which lack the time, call result.act"
            )
        return batch, is_single
