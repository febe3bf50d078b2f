"""What a strategy knows of its game: the spaces of one population's observations and actions."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from mfg_envs.inputs.checks import Floats, InputError, brief, floats
from mfg_envs.particles.bounds import inner_bounds

_TIME_KNOTS = 20
Batch = Any  # observations with a row for each player: an array, or a dict of arrays


def batch_size(observations: Batch) -> int:
    """Return the number of players."""
    return len(observations["time"] if isinstance(observations, dict) else observations)


def take(observations: Batch, rows: int | np.ndarray) -> Batch:
    """Return the observations of some players, or of one."""
    if isinstance(observations, dict):
        return {key: part[rows] for key, part in observations.items()}
    return observations[rows]


def joined(batches: Sequence[Batch]) -> Batch:
    """Return the observations of all `batches`, in a row."""
    if isinstance(batches[0], dict):
        return {key: np.concatenate([batch[key] for batch in batches]) for key in batches[0]}
    return np.concatenate(batches)


def time_features(t: ArrayLike, horizon: int) -> Floats:
    """Return the time from -1 to 1, and then one-hot. If T > 20, 21 hat functions replace that."""
    knots = np.linspace(0, horizon, min(horizon, _TIME_KNOTS) + 1)
    times = np.asarray(t)[..., None]
    nearness = 1 - np.abs(knots - times) / knots[1]
    return np.concatenate([2 * times / horizon - 1, nearness.clip(0)], axis=-1)


def _increment(k: int) -> float:
    """The k-th metallic mean. The first is the golden ratio, whose multiples spread most evenly."""
    return (k + 1 + math.sqrt((k + 1) ** 2 + 4)) / 2


def checked_outputs(action_space: object) -> int:
    """Return the number of discrete choices, in all parts, or of an action's coordinates."""
    if isinstance(action_space, spaces.Discrete) and action_space.start == 0:
        return int(action_space.n)
    if (
        isinstance(action_space, spaces.MultiDiscrete)
        and action_space.nvec.ndim == 1
        and action_space.nvec.size
        and not action_space.start.any()
    ):
        return int(action_space.nvec.sum())
    if (
        not isinstance(action_space, spaces.Box)
        or action_space.low.dtype.kind != "f"
        or not action_space.is_bounded()
        or not (action_space.low < action_space.high).all()
    ):
        raise InputError(
            "action_space must be Discrete(n) from 0, MultiDiscrete([n, m, ...]) from 0, "
            "or a Box of floats with finite bounds and low < high; "
            f"not {brief(action_space)}"
        )
    return action_space.low.size


class Spaces(ABC):
    """Draws, checks and converts a population's actions.

    Attributes:
        outputs: the number of discrete choices, or of an action's coordinates.
        choices: how many each part of a discrete action has. `Discrete` has one part.
        low, high: a continuous action's bounds, flat.
        is_flat: whether an observation is a vector, and not a dict.
    """

    is_flat = True

    def __init__(self, action_space: spaces.Space) -> None:
        self.outputs = checked_outputs(action_space)
        self.action_space = action_space
        self.is_discrete = not isinstance(action_space, spaces.Box)
        self.action_shape: tuple[int, ...] = action_space.shape or ()
        self.action_type = int if self.is_discrete else float
        if isinstance(action_space, spaces.Box):
            self.low, self.high = inner_bounds(action_space)
        else:
            self.choices: list[int] = np.ravel(getattr(action_space, "nvec", self.outputs)).tolist()

    @property
    @abstractmethod
    def observation_size(self) -> int:
        """The numbers in an observation."""

    def checked_batch(self, observation: object) -> tuple[Batch, bool]:
        """Return a user's observations of the env as a batch, and whether there was just one."""
        return vector_batch(observation)

    def parts(self, scores: Floats) -> list[Floats]:
        """`scores` (n, outputs) of all discrete choices, split into those of each part."""
        return np.split(scores, np.cumsum(self.choices)[:-1], axis=1)

    def choose(self, scores: Floats) -> np.ndarray:
        """The discrete actions that take the choice with the highest score in each part."""
        chosen = np.column_stack([part.argmax(axis=1) for part in self.parts(scores)])
        return chosen.reshape(-1, *self.action_shape)

    def draw(self, weights: Floats, rng: np.random.Generator) -> np.ndarray:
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

    def indicators(self, actions: np.ndarray) -> Floats:
        """(n, outputs): discrete `actions`, with each part one-hot."""
        parts = zip(actions.reshape(len(actions), -1).T, self.choices, strict=True)
        return np.hstack([part[:, None] == np.arange(n) for part, n in parts]).astype(float)

    def uniform_actions(self, players: int, rng: np.random.Generator) -> np.ndarray:
        """An action for each player, drawn uniformly from the space."""
        if self.is_discrete:
            actions = np.column_stack([rng.integers(count, size=players) for count in self.choices])
            return actions.reshape(-1, *self.action_shape)
        numbers = rng.uniform(self.low, self.high, (players, self.outputs))
        return numbers.reshape(-1, *self.action_shape)

    def checked_actions(self, actions: object, batch: tuple[int, ...]) -> np.ndarray:
        """Check actions of this `batch` shape. Continuous ones are clipped, as in Gymnasium."""
        wanted = (*batch, *self.action_shape)
        if self.is_discrete:
            parts = np.asarray(actions)
            is_valid = parts.shape == wanted and parts.dtype.kind in "iu"
            if not is_valid or parts.min() < 0 or (parts >= self.choices).any():
                raise InputError(
                    f"invalid action {brief(actions)}: expected integers {wanted}, "
                    f"from 0 and below {self.choices}"
                )
            return parts.astype(np.intp).reshape(-1, *self.action_shape)
        array = floats(actions, "invalid action: it")
        if array.shape != wanted or not np.isfinite(array).all():
            raise InputError(
                f"invalid action of shape {array.shape}: expected finite numbers {wanted}"
            )
        return self.clipped(array.reshape(-1, self.outputs))

    def clipped(self, outputs: Floats) -> Floats:
        """Return the continuous actions that are nearest to `outputs` (n, outputs)."""
        return outputs.clip(self.low, self.high).reshape(-1, *self.action_shape)


def vector_batch(observation: object) -> tuple[Floats, bool]:
    """Return a user's flat observations as a batch, and whether there was just one."""
    given = floats(observation, "the observation")
    if given.ndim not in (1, 2) or not given.size or not np.isfinite(given).all():
        raise InputError(f"expected an env's observations, not {brief(observation)}")
    return np.atleast_2d(given), given.ndim == 1
