"""Finite states and actions for an env, and the strategy that plays a table of them.

State 0 holds the players who have finished. Any other is a distinct observation, or the centre of a
cluster. An observation is shared among its nearest centres, as in kernel-based reinforcement
learning (Ormoneit and Sen, 2002).
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, Self, cast

import numpy as np
import scipy
from numpy.random import Generator

from mfg_envs.core.crowd import fixed_sample
from mfg_envs.core.policy import Strategy
from mfg_envs.core.spaces import Batch, Spaces, spread_draws
from mfg_envs.env_games.spaces import EnvSpaces
from mfg_envs.validation import Floats, InputError, Ints

_NEIGHBOURS = 3
_CANDIDATES = 8  # observations for each centre, among which the centres are chosen


def action_counts(spaces: Spaces) -> list[int]:
    """Return the choices of each part of an action. A continuous coordinate gets a few levels."""
    if spaces.is_discrete:
        return spaces.choices
    return [5 if spaces.outputs <= 2 else 3] * spaces.outputs


def all_actions(spaces: Spaces) -> np.ndarray:
    """Return the env's action for each of the model's, (A, ...)."""
    counts = action_counts(spaces)
    actions = np.array(list(product(*map(range, counts))))
    if not spaces.is_discrete:
        actions = spaces.low + actions / (counts[0] - 1) * (spaces.high - spaces.low)
        return spaces.clipped(actions)
    return actions.reshape(-1, *spaces.action_shape)


def nearest_actions(spaces: Spaces, actions: np.ndarray) -> Ints:
    """Return the model's action for each of the env's, (n,)."""
    counts = action_counts(spaces)
    parts = actions.reshape(len(actions), -1)
    if not spaces.is_discrete:
        parts = np.rint((parts - spaces.low) / (spaces.high - spaces.low) * (counts[0] - 1))
    return np.asarray(np.ravel_multi_index(tuple(parts.astype(int).T), counts, mode="clip"))


def _keys(vectors: np.ndarray) -> list[bytes]:
    rows = np.ascontiguousarray(vectors)
    return rows.view(f"V{rows.shape[1] * rows.itemsize}").ravel().tolist()


@dataclass(frozen=True, eq=False)
class States:
    """Finds the states of observations, which are given as `EnvSpaces.vectors` (n, D).

    Attributes:
        points: (X - 1, D), the observation of each state after the first.
        scale: (D,), the unit of distance along each coordinate. It is empty without clusters.
    """

    points: np.ndarray
    scale: Floats

    def __len__(self) -> int:
        return len(self.points) + 1

    @property
    def are_clusters(self) -> bool:
        """Whether each stands for the observations near it, and not for just one."""
        return self.scale.size > 0

    @classmethod
    def clusters(cls, vectors: np.ndarray, count: int) -> Self:
        """Choose up to `count` centres among `vectors`, in the way that k-means++ begins."""
        rng = np.random.default_rng(0)
        candidates = vectors[fixed_sample(len(vectors), _CANDIDATES * count)]
        spread = candidates.std(axis=0, dtype=float)
        scale = np.where(spread > 0, spread, 1)
        places = ((candidates - candidates[0]) / scale).T.astype(np.float32, order="C")
        squares = np.square(places).sum(axis=0)  # of the distance to the nearest centre so far
        chosen = [0]
        while len(chosen) < count and squares.any():
            totals = squares.cumsum(dtype=float)
            chosen.append(int(totals.searchsorted(rng.random() * totals[-1])))
            squares = np.minimum(squares, np.square(places - places[:, chosen[-1:]]).sum(axis=0))
        return cls(candidates[chosen], scale)

    @cached_property
    def _numbers(self) -> dict[bytes, int]:
        return {key: state for state, key in enumerate(_keys(self.points), start=1)}

    @cached_property
    def _tree(self) -> Any:
        return scipy.spatial.KDTree(self.points / self.scale)

    def are_new(self, vectors: np.ndarray) -> np.ndarray:
        """Return which belong to no state. A cluster reaches as far as the widest gap of all."""
        if not self.are_clusters:
            return self.locate(vectors)[0][:, 0] == 0
        reach = self._tree.query(self._tree.data, [2])[0].max()
        return self._tree.query(vectors / self.scale)[0] > reach

    def extended(self, vectors: np.ndarray) -> Self:
        """Return these distinct observations, followed by the new ones among `vectors`."""
        new = vectors[self.are_new(vectors)]
        if not len(new):
            return self
        rows = {key: row for row, key in enumerate(_keys(new))}
        return type(self)(np.concatenate([self.points, new[list(rows.values())]]), self.scale)

    def locate(self, vectors: np.ndarray) -> tuple[Ints, Floats]:
        """Return each observation's states (n, k), or 0 if it has none, and its shares in them."""
        if not self.are_clusters:
            states = [self._numbers.get(key, 0) for key in _keys(vectors)]
            return np.array(states, dtype=int)[:, None], np.ones((len(states), 1))
        ranks = list(range(1, min(_NEIGHBOURS, len(self.points)) + 1))
        distances, nearest = self._tree.query(vectors / self.scale, ranks)
        shares = 1 / (distances + 1e-9)
        return nearest + 1, shares / shares.sum(axis=1, keepdims=True)


class TablePolicy(Strategy):
    """Plays a table of the learned game in the env itself.

    Args:
        table: (T, X, A), the actions' probabilities. If it `is_greedy`, their advantages instead.
            State 0 stands for any observation that the model has never seen.
    """

    def __init__(self, states: States, table: np.ndarray, is_greedy: bool = False) -> None:
        self.states = states
        self.table = np.ascontiguousarray(table, dtype=np.float16)
        self.is_greedy = is_greedy

    def arrays(self) -> dict[str, np.ndarray]:
        states = {"points": self.states.points, "scale": self.states.scale}
        return {"table": self.table, **states, "is_greedy": np.array(self.is_greedy)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        """The inverse of `arrays`."""
        states = States(arrays["points"], arrays["scale"])
        return cls(states, arrays["table"], bool(arrays["is_greedy"]))

    def require_fit(self, game: Spaces) -> None:
        if not isinstance(game, EnvSpaces):
            raise InputError("its table was made for an EnvGame")
        points = self.states.points
        made = len(self.table), self.table.shape[2], np.dtype((points.dtype, points.shape[1:]))
        wanted = game.horizon, math.prod(action_counts(game)), game.vector_type
        if made != wanted:
            raise InputError(f"its horizon, actions and observation are {made}; expected {wanted}")

    def probabilities(self, times: Ints, vectors: np.ndarray) -> Floats:
        """Return those of each action, (n, A), at `times` (n,). `times` (T, 1) give (T, n, A)."""
        states, shares = self.states.locate(vectors)
        rows = (self.table[times[..., None], states] * shares[..., None]).sum(axis=-2)
        weights = rows == rows.max(axis=-1, keepdims=True) if self.is_greedy else rows
        return weights / weights.sum(axis=-1, keepdims=True)

    def choose(self, game: Spaces, observations: Batch, rng: Generator) -> np.ndarray:
        vectors = cast(EnvSpaces, game).vectors(observations)
        chosen = spread_draws(self.probabilities(game.times_of(observations), vectors), rng)
        return game.allowed(all_actions(game)[chosen], observations, rng)
