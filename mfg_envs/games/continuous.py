"""The beach bar and chasing, with continuous states and actions."""

from typing import Annotated, Any

import numpy as np
from annotated_types import Interval
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from mfg_envs.core.crowd import Crowd
from mfg_envs.core.spaces import fourier_features
from mfg_envs.games.chasing import ANIMALS, CYCLE, named_pairs
from mfg_envs.games.layouts import FixedOptions
from mfg_envs.particles.game import ParticleGame
from mfg_envs.tabular.separable import checked_reward_matrix
from mfg_envs.validation import Finite, Floats, NonNegative, Positive, Share, validated

Bandwidth = Annotated[float, Interval(ge=0.01, le=1)]


class _Walkers(FixedOptions, ParticleGame):
    """Players in the unit cube who step `speed * a + noise * e`, and avoid a high density."""

    speed: float
    noise: float
    move_cost: float
    crowd_aversion: float
    density_floor: float
    _is_periodic = False

    def __init__(self, dim: int, max_action: float, **others: Any) -> None:
        super().__init__(
            state_space=Box(0, 1, (dim,)),
            action_space=Box(-max_action, max_action, (dim,)),
            state_names=["position"] if dim == 1 else ["x", "y"],
            action_names=["velocity"] if dim == 1 else ["velocity along x", "velocity along y"],
            **others,
        )

    def _confine(self, states: Floats) -> Floats:
        return states - np.floor(states) if self._is_periodic else states.clip(0, 1)

    def _costs(self, actions: Floats, density: Floats) -> Floats:
        effort = np.einsum("nd,nd->n", actions, actions) / 2
        return self.move_cost * effort + self.crowd_aversion * np.log(density + self.density_floor)

    def move(
        self,
        t: int,
        states: Floats,
        actions: Floats,
        crowd: Crowd,
        rng: np.random.Generator,
        population: int,
    ) -> Floats:
        noise = rng.normal(0, self.noise, states.shape)
        return self._confine(states + self.speed * actions + noise)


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

    _fixed = ("dim", "bar", "max_action", "discount")
    _is_periodic = True

    @validated
    def __init__(
        self,
        *,
        dim: Annotated[int, Interval(ge=1, le=2)] = 1,
        horizon: int = 10,
        bar: Share = 0.0,
        start_mean: Finite = 0.4,
        start_deviation: NonNegative = 0.05,
        speed: Finite = 0.1,
        noise: NonNegative = 0.03,
        move_cost: Finite = 1.0,
        crowd_aversion: Finite = 1.0,
        bandwidth: Bandwidth = 0.04,
        density_floor: NonNegative = 0.01,
        max_action: Positive = 1.0,
        discount: float = 1.0,
    ) -> None:
        self._bar = bar
        self.start_mean = start_mean
        self.start_deviation = start_deviation
        self.speed = speed
        self.noise = noise
        self.move_cost = move_cost
        self.crowd_aversion = crowd_aversion
        self.bandwidth = bandwidth
        self.density_floor = density_floor
        super().__init__(
            dim,
            max_action,
            horizon=horizon,
            discount=discount,
            landmarks=[[self._bar] * dim],
            wraps=True,
            outcomes=self._outcomes,
        )

    def _outcomes(self, t: int, crowd: Crowd) -> dict[str, float]:
        offsets = (crowd.states[0] - self._bar + 0.5) % 1 - 0.5
        return {
            "mean distance to the bar": crowd.weights[0] @ np.linalg.norm(offsets, axis=1),
            "mean speed": crowd.weights[0] @ np.linalg.norm(crowd.actions[0], axis=1),
        }

    def start(self, players: int, rng: np.random.Generator, population: int) -> Floats:
        shape = players, *self.state_space.shape
        return self._confine(rng.normal(self.start_mean, self.start_deviation, shape))

    def reward(
        self, t: int, states: Floats, actions: Floats, crowd: Crowd, population: int
    ) -> Floats:
        closeness = np.cos(2 * np.pi * (states - self._bar)).mean(axis=1)
        density = crowd.density(states, self.bandwidth, 0, period=1.0)
        return closeness - self._costs(actions, density)

    def observe(self, t: int, states: Floats, population: int) -> NDArray[np.float32]:
        """Return Fourier features alone. They are continuous where the state wraps around."""
        return fourier_features(states, 4)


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

    _fixed = ("max_action", "discount")

    @validated
    def __init__(
        self,
        *,
        horizon: int = 10,
        reward_matrix: ArrayLike = CYCLE,
        cell_area: Finite = 0.04,
        start_inset: Share = 0.1,
        start_deviation: NonNegative = 0.05,
        speed: Finite = 0.1,
        noise: NonNegative = 0.03,
        move_cost: Finite = 0.0,
        crowd_aversion: Finite = 1.0,
        bandwidth: Bandwidth = 0.08,
        density_floor: NonNegative = 0.01,
        max_action: Positive = 1.0,
        discount: float = 1.0,
    ) -> None:
        self.reward_matrix = checked_reward_matrix(reward_matrix)
        self.cell_area = cell_area
        self.start_inset = start_inset
        self.start_deviation = start_deviation
        self.speed = speed
        self.noise = noise
        self.move_cost = move_cost
        self.crowd_aversion = crowd_aversion
        self.bandwidth = bandwidth
        self.density_floor = density_floor
        super().__init__(
            2,
            max_action,
            horizon=horizon,
            discount=discount,
            n_populations=len(self.reward_matrix),
            population_names=ANIMALS if len(self.reward_matrix) == len(ANIMALS) else None,
            outcomes=self._meetings if 1 < len(self.reward_matrix) <= len(ANIMALS) + 1 else None,
        )

    def _meetings(self, t: int, crowd: Crowd) -> dict[str, float]:
        """For each pair of populations, the mean density of one where the other's players are."""
        outcomes = {}
        for i, j, one, other in named_pairs(self.n_populations):
            densities = crowd.density(crowd.states[i], self.bandwidth, j)
            outcomes[f"density of {other} around {one}"] = crowd.weights[i] @ densities
        return outcomes

    def start(self, players: int, rng: np.random.Generator, population: int) -> Floats:
        centre = np.abs(np.array([population % 2, population // 2 % 2]) - self.start_inset)
        return self._confine(rng.normal(centre, self.start_deviation, (players, 2)))

    def reward(
        self, t: int, states: Floats, actions: Floats, crowd: Crowd, population: int
    ) -> Floats:
        densities = [crowd.density(states, self.bandwidth, j) for j in range(self.n_populations)]
        interaction = self.cell_area * (np.asarray(self.reward_matrix)[population] @ densities)
        return interaction - self._costs(actions, densities[population])
