"""The mean field of a particle game: at one time, and over all times."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfg_envs.inputs.checks import (
    Floats,
    InputError,
    Ints,
    brief,
    floats,
    positive,
    read_only,
    whole,
)
from mfg_envs.particles.density import KernelDensity


class Crowd:
    """The mean field at one time, as weighted particles.

    Each attribute holds a read-only array for each population.

    Attributes:
        states: (m, d).
        actions: (m,) if the space is `Discrete`, else (m, ...). At time T this is empty.
        weights: (m,), summing to one. In an `EnvGame`, the crowd has only those who are still
            playing, and the weights sum to their share.
        shock, next_shock: with common noise, the common state (k,) now and at the next time. They
            are single arrays, and None where there is none. `signals` never gets `next_shock`.
    """

    def __init__(
        self,
        states: Sequence[Floats],
        actions: Sequence[np.ndarray],
        weights: Sequence[Floats],
        shock: Floats | None = None,
        next_shock: Floats | None = None,
    ) -> None:
        self.shock = _unless_empty(shock)
        self.next_shock = _unless_empty(next_shock)
        self.states = tuple(map(read_only, states))
        self.actions = tuple(map(read_only, actions))
        self.weights = tuple(map(read_only, weights))
        self._means: dict[int, Floats] = {}
        self._densities: list[dict[tuple[object, ...], KernelDensity]] = [{} for _ in states]

    def _index(self, population: int) -> int:
        return whole(population, "population", 0, len(self.states) - 1)

    def mean(self, population: int = 0) -> Floats:
        """The population's mean state, (d,)."""
        if population not in self._means:
            i = self._index(population)
            self._means[i] = read_only(self.weights[i] @ self.states[i])
        return self._means[population]

    def density(
        self,
        points: ArrayLike,
        bandwidth: float | Sequence[float],
        population: int = 0,
        *,
        period: float | None = None,
        coordinates: Sequence[int] | None = None,
    ) -> Floats:
        """A Gaussian kernel density estimate of the population at `points` (n, d), as (n,).

        Over one or two coordinates, the cost of a call hardly depends on the crowd's size. Over
        more, it is n times m.

        Args:
            bandwidth: the kernel's standard deviation: one number, or one for each coordinate.
            period: if given, each coordinate wraps around at this length.
            coordinates: if given, the density is the marginal over these coordinates of the state.
                `points` are then whole states, or have a column for each of these coordinates.
        """
        particles = self.states[self._index(population)]
        dim = particles.shape[1]
        axes = _checked_coordinates(coordinates, dim)
        widths = _checked_bandwidths(bandwidth, len(axes))
        wrap = None if period is None else positive(period, "period")
        key = axes, widths, wrap
        densities = self._densities[population]
        if key not in densities:
            weights = self.weights[population]
            densities[key] = KernelDensity(particles[:, axes], weights, np.array(widths), wrap)
        where = floats(points, "points")
        if where.ndim == len(axes) == 1:
            where = where[:, None]
        if where.ndim != 2 or where.shape[1] not in (dim, len(axes)):
            raise InputError(f"density takes points (n, {dim}); these are {where.shape}")
        if not np.isfinite(where).all():
            raise InputError("density takes finite points; these have a NaN or infinity")
        return densities[key](where[:, axes] if where.shape[1] == dim else where)


def with_population(
    crowd: Crowd, population: int, states: Floats, actions: np.ndarray | None
) -> Crowd:
    """Return `crowd` with other players in one population. With no `actions`, nobody has acted.

    The two crowds share the density estimates of the other populations.
    """

    def replaced(parts: Sequence[Any], part: object) -> list[Any]:
        return [*parts[:population], part, *parts[population + 1 :]]

    changed = Crowd(
        replaced(crowd.states, states),
        [] if actions is None else replaced(crowd.actions, actions),
        replaced(crowd.weights, np.full(len(states), 1 / len(states))),
        crowd.shock,
        crowd.next_shock,
    )
    changed._densities = replaced(crowd._densities, {})
    return changed


class RemainingCrowd(Crowd):
    """The players of an `EnvGame` who have a weight. The mean of nobody is zero."""

    def __init__(
        self, states: Sequence[Floats], actions: Sequence[np.ndarray], weights: Sequence[Floats]
    ) -> None:
        present = [shares > 0 for shares in weights]

        def remaining(arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
            return [array[rows] for array, rows in zip(arrays, present, strict=False)]

        super().__init__(remaining(states), remaining(actions), remaining(weights))

    def mean(self, population: int = 0) -> Floats:
        return super().mean(population) / (self.weights[population].sum() or 1)


def _unless_empty(shock: Floats | None) -> Any:
    return read_only(shock) if shock is not None and shock.size else None


def _checked_coordinates(coordinates: Any, dim: int) -> tuple[int, ...]:
    if coordinates is None:
        return tuple(range(dim))
    axes = tuple(whole(axis, "a coordinate", 0, dim - 1) for axis in np.ravel(coordinates).tolist())
    if not axes or len(set(axes)) < len(axes):
        raise InputError(f"coordinates must name one or more, each once, not {brief(coordinates)}")
    return axes


def _checked_bandwidths(bandwidth: Any, count: int) -> tuple[float, ...]:
    widths = tuple(positive(width, "bandwidth") for width in np.ravel(bandwidth).tolist())
    if len(widths) not in (1, count):
        raise InputError(
            f"bandwidth must be one number, or one for each of the {count} coordinates, "
            f"not {brief(bandwidth)}"
        )
    return widths * (count // len(widths))


@dataclass(frozen=True, eq=False, repr=False)
class Rollout:
    """Episodes of n equally weighted players of each population. It serves as a mean field.

    Attributes:
        states: (N, T+1, n, d). A tabular game's are indices, and d is 1.
        actions: (N, T, n) if the space is `Discrete`, else (N, T, n, ...).
        rewards: (N, T, n), undiscounted. The last step adds the discount times the final reward.
        shocks: (T+1, k), the path of the common state, in a game that has a `shock`.
        signals: (T+1, j), what everyone saw at each time, in such a game.
        playing: (N, T+1, n), in an `EnvGame`: who has not yet finished. The `states` are then the
            features. A player who has finished keeps the last ones, and has zeros for the rest.
        sizes: (N, 3), if the populations of an `EnvGame` differ in their spaces: each one's number
            of features, its action's size (0 for `Discrete`), and whether that is discrete.
            `states` and `actions` are then padded with zeros, and `of_population` undoes that.
    """

    states: np.ndarray
    actions: np.ndarray
    rewards: Floats
    shocks: Any = None
    signals: Any = None
    playing: Any = None
    sizes: Any = None

    def __repr__(self) -> str:
        populations, horizon, players = self.rewards.shape
        return f"Rollout(populations={populations}, horizon={horizon}, players={players})"

    def of_population(self, population: int) -> tuple[np.ndarray, np.ndarray]:
        """One population's `states` and `actions`, without any padding."""
        states = self.states[population]
        actions = self.actions[population]
        if self.sizes is None:
            return states, actions
        dim, size, is_discrete = self.sizes[population]
        actions = actions[..., :size] if size else actions[..., 0]
        return states[..., :dim], actions.astype(int) if is_discrete else actions

    def is_playing(self) -> np.ndarray:
        """`playing`, which in any other kind of game is true throughout."""
        return np.ones(self.states.shape[:3], dtype=bool) if self.playing is None else self.playing

    def crowd(self, t: int) -> Crowd:
        """The players at time `t`."""
        populations, horizon, players = self.rewards.shape
        parts = list(map(self.of_population, range(populations)))
        states = [states[t] for states, _ in parts]
        actions = [actions[t] for _, actions in parts] if t < horizon else []
        weights = [np.full(players, 1 / players)] * populations
        if self.playing is not None:
            return RemainingCrowd(states, actions, self.playing[:, t] / players)
        shocks = () if self.shocks is None else self.shocks[t : t + 2]
        return Crowd(states, actions, weights, *shocks)

    def thinned(self, players: int) -> Rollout:
        """A random sample of at most this many players. It is the same one at every call."""
        kept = fixed_sample(self.rewards.shape[2], players)
        arrays = self.states[:, :, kept], self.actions[:, :, kept], self.rewards[:, :, kept]
        playing = None if self.playing is None else self.playing[:, :, kept]
        return Rollout(*arrays, self.shocks, self.signals, playing, self.sizes)


def fixed_sample(count: int, most: int) -> Ints:
    """Sorted indices of a random sample of `count` things, which is the same at every call."""
    return np.sort(np.random.default_rng(0).choice(count, min(most, count), replace=False))
