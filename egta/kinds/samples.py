"""A population's states and actions as weighted points, which figures treat alike in any game."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from mfg_envs import Rollout
from mfg_envs.core.layout import Layout, last_busy_time
from mfg_envs.declared import distinct
from mfg_envs.validation import Floats, Ints

FEW = 8  # states, actions or values of a coordinate that can each have a line of their own
_SUMMARISED = 20  # coordinates that get a default outcome
_QUANTITY = re.compile(r"\s*([^=]*[^=\s])[ =]+([-+]?\d*\.?\d+(?:e[-+]?\d{1,2})?)\s*")


@dataclass(frozen=True, eq=False)
class Sample:
    """n points at each time, with d coordinates of the state and k of the action.

    Attributes:
        title: the population's name, which is empty for a single population without one.
        states: (times, n, d).
        weights: (times, n), summing to one at each time, or to zero once all have finished.
        actions: (T, n, k): each point's mean action, or its probability of each of k choices.
        state_titles, action_titles: what each coordinate is called.
        are_choices: whether `actions` are probabilities.
        is_table: whether the points are all the states of a tabular game, and not players.
        state_labels, action_labels: if the coordinate is an index, the name of each of its values.
    """

    title: str
    states: Floats
    weights: Floats
    actions: Floats
    state_titles: list[str]
    action_titles: list[str]
    are_choices: bool
    is_table: bool = False
    state_labels: tuple[str, ...] = ()
    action_labels: tuple[str, ...] = ()

    @property
    def last_time(self) -> int:
        """The last time that has enough players for a histogram."""
        return len(self.weights) - 1 if self.is_table else last_busy_time(self.weights > 0, 0.25)

    @property
    def has_few_states(self) -> bool:
        """Whether it is a table whose states each get a line."""
        return 0 < len(self.state_labels) <= FEW

    def quantiles(self, coordinate: int, levels: Sequence[float]) -> Floats:
        """A coordinate's quantiles among the players, (levels, times). NaN if there are none."""
        values = self.states[:, :, coordinate]
        is_empty = self.weights.sum(axis=1) == 0
        weights = self.weights + is_empty[:, None]  # NumPy refuses weights that are all zero
        quantiles = np.quantile(values, levels, axis=1, weights=weights, method="inverted_cdf")
        return np.where(is_empty, np.nan, quantiles)

    def values_if_few(self, coordinate: int) -> Floats | None:
        """The values that a coordinate takes, if there are few."""
        if len(np.unique(self.states[-1, :, coordinate])) > FEW:
            return None
        values = np.unique(self.states[:, :, coordinate])
        return values if len(values) <= FEW else None

    def named(self, name: str) -> str:
        """`name`, after the population's title."""
        return f"{self.title}: {name}" if self.title else name

    def mean_state_name(self, coordinate: int) -> str:
        """The name of a coordinate's default outcome."""
        return self.named(f"mean {self.state_titles[coordinate]}")


@lru_cache(maxsize=2)  # a run asks in every iteration, for the states and the actions
def _quantities(names: tuple[str, ...]) -> tuple[list[str], Floats] | None:
    """The titles and the values (name, title), if many names are like "income 1, assets 2.5"."""
    rows: list[list[Any]] = [list(map(_QUANTITY.fullmatch, name.split(","))) for name in names]
    if len(rows) <= FEW or not all(map(all, rows)):
        return None
    titles, *others = {tuple(match[1] for match in row) for row in rows}
    if others:
        return None
    return list(titles), np.array([[float(match[2]) for match in row] for row in rows])


def tabular_sample(layout: Layout, states: Floats, policy: Floats, population: int) -> Sample:
    """A population's sample, from the mean field (N, times, X) and the policy (N, T, X, A)."""
    n_states, n_actions = policy.shape[2:]
    axes = range(1 if layout.is_line else 2)
    cells = np.divmod(np.arange(n_states, dtype=float), layout.walls.shape[1])[::-1]
    points = np.column_stack([layout.offsets(cells[axis], axis) for axis in axes])
    state_titles = [layout.axis_title(axis) for axis in axes]
    numbered = tuple(f"state {x}" for x in range(n_states)) if n_states <= FEW else ()
    state_labels = () if layout.is_place else layout.state_names or numbered
    if quantities := _quantities(state_labels):
        state_titles, points = quantities
        state_labels = ()
    actions = policy[population]
    action_labels: tuple[str, ...] = ()
    are_choices = not layout.moves.size and n_actions <= FEW
    if are_choices:
        action_titles = list(map(layout.action_title, range(n_actions)))
    elif layout.moves.size:
        actions = actions @ layout.moves[:, : len(axes)]
        action_titles = ["move"] if layout.is_line else ["move along x", "move along y"]
    elif quantities := _quantities(layout.action_names):
        action_titles, amounts = quantities
        actions = actions @ amounts
    else:
        actions = actions @ np.arange(n_actions, dtype=float)[:, None]
        action_titles = ["action"]
        action_labels = layout.action_names
    return Sample(
        layout.population_title(population, len(states)),
        np.broadcast_to(points, (states.shape[1], *points.shape)),
        states[population],
        actions,
        state_titles,
        action_titles,
        are_choices,
        is_table=True,
        state_labels=state_labels,
        action_labels=action_labels,
    )


def particle_sample(
    layout: Layout, played: Rollout, choices: Ints | None, population: int
) -> Sample:
    """A population's sample. `choices` is the size of a discrete action space, if it is known."""
    states = played.states[population]
    titles = list(layout.state_names) or _numbered("state", states.shape[-1])
    if layout.is_centred:
        states = states.copy()
        for axis in range(len(layout.bounds)):
            states[..., axis] = layout.offsets(states[..., axis], axis)
            titles[axis] = layout.axis_title(axis)
    playing = played.is_playing()[population]
    actions = played.actions[population]
    names = layout.action_names
    is_discrete = actions.ndim == 2 and actions.dtype.kind == "i"
    count = int(actions.max() + 1 if choices is None else np.max(choices))
    are_choices = is_discrete and count <= FEW and len(names) != 1
    if are_choices:
        actions = actions[..., None] == np.arange(count)
        action_titles = list(map(layout.action_title, range(count)))
    else:
        actions = actions.reshape(*actions.shape[:2], -1)
        size = actions.shape[-1]
        action_titles = list(names) if len(names) == size else _numbered("action", size)
    return Sample(
        layout.population_title(population, len(played.states)),
        states,
        playing / playing.sum(axis=1, keepdims=True).clip(1),
        actions.astype(float, copy=False),
        titles,
        action_titles,
        are_choices,
        action_labels=names if is_discrete and not are_choices and len(names) > 1 else (),
    )


def _numbered(what: str, count: int) -> list[str]:
    return [what] if count == 1 else [f"{what} {k}" for k in range(count)]


def default_outcomes(samples: list[Sample]) -> dict[str, Floats]:
    """(T,) each: the mean state, or each state's share if there are few, and the mean action.

    A mean is NaN once all players have finished.
    """
    outcomes: list[tuple[str, Floats]] = []
    for sample in samples:
        weights = sample.weights[: len(sample.actions)]
        weights = np.where(weights.any(axis=1, keepdims=True), weights, np.nan)
        if sample.has_few_states:
            for label, shares in zip(sample.state_labels, weights.T, strict=True):
                outcomes.append((sample.named(f"share in {label}"), shares))
        else:
            means = np.einsum("tn,tnd->dt", weights, sample.states[: len(weights), :, :_SUMMARISED])
            outcomes += [(sample.mean_state_name(axis), mean) for axis, mean in enumerate(means)]
        what = "share choosing" if sample.are_choices else "mean"
        means = np.einsum("tn,tnk->kt", weights, sample.actions[:, :, :_SUMMARISED])
        for title, mean in zip(sample.action_titles, means, strict=False):
            name = sample.named(f"{what} {title}")
            outcomes.append((f"{name} (action)" if name in dict(outcomes) else name, mean))
    names, series = zip(*outcomes, strict=True)
    return dict(zip(distinct(names), series, strict=True))
