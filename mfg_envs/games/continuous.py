"""The beach bar and chasing, with continuous states and actions."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from annotated_types import Interval
from gymnasium.spaces import Box
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

from mfg_envs.core.crowd import Crowd
from mfg_envs.core.spaces import fourier_features
from mfg_envs.games.chasing import ANIMALS, CYCLE, named_pairs
from mfg_envs.games.layouts import FixedOptions
from mfg_envs.particles.game import ParticleGame
from mfg_envs.tabular.separable import checked_reward_matrix
from mfg_envs.validation import Finite, Floats, NonNegative, Positive, Share, validated

Bandwidth = Annotated[float, Interval(ge=0.01, le=1)]


@dataclass(kw_only=True, eq=False, repr=False)
class _Walkers(FixedOptions, ParticleGame):
    """Players in the unit cube who step `speed * a + noise * e`, and avoid a high density."""

    horizon: int = 10
    start_deviation: NonNegative = 0.05
    speed: Finite = 0.1
    noise: NonNegative = 0.03
    move_cost: Finite = 1.0
    crowd_aversion: Finite = 1.0
    density_floor: NonNegative = 0.01
    max_action: Positive = 1.0
    discount: float = 1.0
    _is_periodic = False

    def _declare(self, dim: int, **others: Any) -> None:
        super().__init__(
            horizon=self.horizon,
            state_space=Box(0, 1, (dim,)),
            action_space=Box(-self.max_action, self.max_action, (dim,)),
            discount=self.discount,
            state_names=["position"] if dim == 1 else ["x", "y"],
            action_names=["velocity"] if dim == 1 else ["velocity along x", "velocity along y"],
            **others,
        )
        self._fixed = ("dim", "bar", "max_action", "discount")

    def _confine(self, states: Floats) -> Floats:
        return states - np.floor(states) if self._is_periodic else states.clip(0, 1)

    def _costs(self, actions: Floats, density: Floats) -> Floats:
        effort = np.einsum("nd,nd->n", actions, actions) / 2
        return self.move_cost * effort + self.crowd_aversion * np.log(density + self.density_floor)

    def move(
        self, t: int, states: Floats, actions: Floats, crowd: Any, rng: Generator, population: int
    ) -> Floats:
        noise = rng.normal(0, self.noise, states.shape)
        return self._confine(states + self.speed * actions + noise)


@validated
@dataclass(kw_only=True, eq=False, repr=False)
class BeachBarContinuous(_Walkers):
    """On the unit ring or torus, a step is `x + speed a + noise e`, with e standard normal.

    The reward is `mean(cos 2 pi (x - bar)) - move_cost a.a / 2 - crowd_aversion log(density(x) +
    density_floor)`, where the density is a kernel density estimate of the population.

    Args:
        dim: The dimension, 1 or 2.
        start_mean: The mean of the initial states, which follow a wrapped normal distribution.
        start_deviation: The standard deviation of the initial states.
        bandwidth: The standard deviation of the density estimate's wrapped Gaussian kernel.
        max_action: The bound on each coordinate of an action.
    """

    dim: Annotated[int, Interval(ge=1, le=2)] = 1
    bar: Share = 0.0
    start_mean: Finite = 0.4
    bandwidth: Bandwidth = 0.04
    _is_periodic = True

    def __post_init__(self) -> None:
        landmarks = [[self.bar] * self.dim]
        self._declare(self.dim, landmarks=landmarks, wraps=True, outcomes=self._outcomes)

    def _outcomes(self, t: int, crowd: Crowd) -> dict[str, float]:
        offsets = (crowd.states[0] - self.bar + 0.5) % 1 - 0.5
        return {
            "mean distance to the bar": crowd.weights[0] @ np.linalg.norm(offsets, axis=1),
            "mean speed": crowd.weights[0] @ np.linalg.norm(crowd.actions[0], axis=1),
        }

    def start(self, players: int, rng: Generator, population: int) -> Floats:
        shape = players, *self.state_space.shape
        return self._confine(rng.normal(self.start_mean, self.start_deviation, shape))

    def reward(
        self, t: int, states: Floats, actions: Floats, crowd: Crowd, population: int
    ) -> Floats:
        closeness = np.cos(2 * np.pi * (states - self.bar)).mean(axis=1)
        density = crowd.density(states, self.bandwidth, 0, period=1.0)
        return closeness - self._costs(actions, density)

    def observe(self, t: int, states: Floats, population: int) -> NDArray[np.float32]:
        """Return Fourier features alone. They are continuous where the state wraps around."""
        return fourier_features(states, 4)


@validated
@dataclass(kw_only=True, eq=False, repr=False)
class ChasingContinuous(_Walkers):
    """Hens, snakes and foxes on the unit square. They step as on the beach, and stop at the edge.

    The reward of population i is `sum_j R[i,j] cell_area density_j(x) - move_cost a.a / 2 -
    crowd_aversion log(density_i(x) + density_floor)`, with kernel density estimates. The arguments
    that are not listed here are those of the continuous beach bar.

    Args:
        reward_matrix: The matrix R, (N, N).
        cell_area: The area that turns a density into a mass. The default is that of a cell of the
            tabular game.
        start_inset: How far inside its corner each population starts.
        start_deviation: The standard deviation of the initial states.
    """

    reward_matrix: ArrayLike = CYCLE
    cell_area: Finite = 0.04
    start_inset: Share = 0.1
    move_cost: Finite = 0.0
    bandwidth: Bandwidth = 0.08

    def __post_init__(self) -> None:
        self.reward_matrix = checked_reward_matrix(self.reward_matrix)
        count = len(self.reward_matrix)
        names = ANIMALS if count == len(ANIMALS) else None
        outcomes = self._meetings if 1 < count <= len(ANIMALS) + 1 else None
        self._declare(2, n_populations=count, population_names=names, outcomes=outcomes)

    def _meetings(self, t: int, crowd: Crowd) -> dict[str, float]:
        """For each pair of populations, the mean density of one where the other's players are."""
        outcomes = {}
        for i, j, one, other in named_pairs(self.n_populations):
            densities = crowd.density(crowd.states[i], self.bandwidth, j)
            outcomes[f"density of {other} around {one}"] = crowd.weights[i] @ densities
        return outcomes

    def start(self, players: int, rng: Generator, population: int) -> Floats:
        centre = np.abs(np.array([population % 2, population // 2 % 2]) - self.start_inset)
        return self._confine(rng.normal(centre, self.start_deviation, (players, 2)))

    def reward(
        self, t: int, states: Floats, actions: Floats, crowd: Crowd, population: int
    ) -> Floats:
        densities = [crowd.density(states, self.bandwidth, j) for j in range(self.n_populations)]
        interaction = self.cell_area * (np.asarray(self.reward_matrix)[population] @ densities)
        return interaction - self._costs(actions, densities[population])
