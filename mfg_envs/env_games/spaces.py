"""The spaces of an `EnvGame`'s players.

A player observes what the env shows, and the time. A flat `Box` gets the time appended. Any other
space becomes a `Dict` without nesting, which is what Stable-Baselines3 takes, with a key `time`.
If the env has `action_masks()`, the observation is always a `Dict`, with a key `action_mask`.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from operator import getitem
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from mfg_envs.core.spaces import Batch, Spaces, time_features, time_steps, vector_batch
from mfg_envs.validation import Floats, InputError, Ints, brief, require_memory

Path = tuple[str | int, ...]  # the keys and indices that lead to a part of an observation
Parts = dict[str, np.ndarray]  # a batch of the env's own observations, by the key of each part
Row = list[np.ndarray]  # the parts of one observation
_LEAVES = (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)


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
        is_vector = isinstance(space, spaces.Box) and len(space.shape) == 1
        self.is_flat = is_vector and not self.is_masked
        leaves = {key: leaf for key, (_, leaf) in self._parts.items()}
        self.observation_space: spaces.Space = spaces.Dict(leaves | {"time": clock})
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
        mask = f", and come in a pair with its action_masks(), ({self.outputs},)"
        return InputError(
            f"the observation {brief(observation)} must be finite, and in the env's "
            f"observation_space, {brief(self.env_space)}{mask if self.is_masked else ''}"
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
            is_discrete = not isinstance(leaf, spaces.Box)
            if is_discrete and not (is_exact and all(map(leaf.contains, parts[key]))):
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
