"""The crowd of a particle game: at one time, and over all times."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mfg_envs.inputs.checks import Floats, InputError, floats, positive, read_only, whole
from mfg_envs.particles.density import Density


class Crowd:
    """Weighted particles at one time. Each attribute has a read-only array for each population.

    Attributes:
        states: (m, d).
        actions: (m,) if discrete, else (m, ...). At time T there are none, and this is empty.
        weights: (m,), summing to one.
    """

    def __init__(
        self, states: Sequence[Floats], actions: Sequence[NDArray[Any]], weights: Sequence[Floats]
    ) -> None:
        self.states, self.actions, self.weights = (
            tuple(map(read_only, arrays)) for arrays in (states, actions, weights)
        )
        self._means: dict[int, Floats] = {}
        self._densities: dict[tuple[int, float, float | None], Density] = {}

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
        bandwidth: float,
        population: int = 0,
        *,
        period: float | None = None,
    ) -> Floats:
        """(n,): the population under a Gaussian of deviation `bandwidth`, at `points` (n, d).

        With a `period`, each coordinate wraps around at that length. In one or two dimensions a
        call costs the same whatever the crowd's size; in more, it costs n times m.
        """
        key = population, bandwidth, period
        if key not in self._densities:
            i, width = self._index(population), positive(bandwidth, "bandwidth")
            wrap = None if period is None else positive(period, "period")
            self._densities[key] = Density(self.states[i], self.weights[i], width, wrap)
        where, dim = floats(points, "points"), self.states[population].shape[1]
        where = where[:, None] if where.ndim == dim == 1 else where
        if where.ndim != 2 or where.shape[1] != dim or not np.isfinite(where).all():
            raise InputError(f"density takes finite points (n, {dim}); these are {where.shape}")
        return self._densities[key](where)


@dataclass(frozen=True, eq=False, repr=False)
class Rollout:
    """Episodes of n equally weighted players of each population. It serves as a mean field.

    Attributes:
        states: (N, T+1, n, d). A tabular game's are indices, and d is 1.
        actions: (N, T, n) if discrete, else (N, T, n, ...).
        rewards: (N, T, n), undiscounted. The last step adds the discount times the final reward.
    """

    states: NDArray[Any]
    actions: NDArray[Any]
    rewards: Floats

    def __repr__(self) -> str:
        populations, horizon, players = self.rewards.shape
        return f"Rollout(populations={populations}, horizon={horizon}, players={players})"

    def crowd(self, t: int) -> Crowd:
        """The players at time `t`."""
        populations, horizon, players = self.rewards.shape
        actions = list(self.actions[:, t]) if t < horizon else []
        return Crowd(
            list(self.states[:, t]), actions, [np.full(players, 1 / players)] * populations
        )

    def thinned(self, players: int) -> "Rollout":
        """At most this many, evenly spaced, so that each strategy keeps its share."""
        count = self.rewards.shape[2]
        kept = np.linspace(0, count - 1, min(players, count)).round().astype(int)
        return Rollout(self.states[:, :, kept], self.actions[:, :, kept], self.rewards[:, :, kept])
