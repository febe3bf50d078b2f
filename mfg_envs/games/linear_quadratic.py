"""A linear-quadratic game. Its best responses have a closed form, to compare learned ones with."""

import math
from typing import Annotated, Any

import numpy as np
from annotated_types import Interval
from gymnasium.spaces import Box
from numpy.random import Generator
from numpy.typing import ArrayLike

from mfg_envs.core.crowd import Crowd
from mfg_envs.games.layouts import FixedOptions
from mfg_envs.particles.game import ParticleGame
from mfg_envs.validation import Finite, Floats, NonNegative, Positive, validated

MAX_DIM = 10_000


class LinearQuadratic(FixedOptions, ParticleGame):
    """Steer toward a goal, while the population's mean m attracts you and adds to your cost.

    With e standard normal, a step is `x + dt (pull (m - x) + a) + noise sqrt(dt) e`. The reward is
    `-dt (action_cost a.a / 2 + goal_cost (x - goal).(x - goal) / 2 + crowd_aversion x.m)`.

    Args:
        dim: The dimension of states and of actions.
        start_mean: The mean of the initial states, which follow a normal distribution.
        start_deviation: The standard deviation of the initial states.
        max_action: The bound on each coordinate of an action.
        shock: The size of the common noise. The goal becomes `goal + z`, where z starts at 0 and
            at each step moves up or down by `shock sqrt(dt)`, with equal odds.
    """

    shock_size: float
    _fixed = ("dim", "max_action", "discount", "shock", "shock_size")

    @validated
    def __init__(
        self,
        *,
        dim: Annotated[int, Interval(ge=1, le=MAX_DIM)] = 2,
        horizon: int = 10,
        start_mean: Finite = -1.0,
        start_deviation: NonNegative = 0.5,
        dt: Positive = 0.2,
        pull: Finite = 0.5,
        noise: NonNegative = 0.3,
        goal: Finite = 2.0,
        action_cost: Finite = 1.0,
        goal_cost: Finite = 1.0,
        crowd_aversion: Finite = 2.0,
        max_action: Positive = 3.0,
        discount: float = 1.0,
        shock: NonNegative = 0.0,
    ) -> None:
        self.start_mean = start_mean
        self.goal = goal
        self.start_deviation = start_deviation
        self.dt = dt
        self.pull = pull
        self.noise = noise
        self.action_cost = action_cost
        self.goal_cost = goal_cost
        self.crowd_aversion = crowd_aversion
        vars(self)["shock_size"] = shock
        super().__init__(
            horizon=horizon,
            state_space=Box(-np.inf, np.inf, (dim,)),
            action_space=Box(-max_action, max_action, (dim,)),
            discount=discount,
            shock=self._goal_shift if shock else None,
        )

    def _goal_shift(self, t: int, last: Floats | None, rng: Generator) -> ArrayLike:
        if last is None:
            return [0.0]
        return last + self.shock_size * math.sqrt(self.dt) * rng.choice([-1, 1])

    def start(self, players: int, rng: Generator, population: int) -> Floats:
        return rng.normal(self.start_mean, self.start_deviation, (players, *self.state_space.shape))

    def summary(self, t: int, crowd: Crowd) -> Floats:
        """The mean state, followed by any shock."""
        return crowd.mean(0) if crowd.shock is None else np.append(crowd.mean(0), crowd.shock)

    def reward(
        self, t: int, states: Floats, actions: Floats, crowd: Floats, population: int
    ) -> Floats:
        mean = crowd[: states.shape[1]]
        gaps = states - (self.goal + (crowd[-1] if self.shock_size else 0))
        action_term = self.action_cost * np.einsum("nd,nd->n", actions, actions)
        goal_term = self.goal_cost * np.einsum("nd,nd->n", gaps, gaps)
        return -self.dt * ((action_term + goal_term) / 2 + self.crowd_aversion * (states @ mean))

    def move(
        self, t: int, states: Floats, actions: Floats, crowd: Any, rng: Generator, population: int
    ) -> Floats:
        mean = crowd[: states.shape[1]]
        noise = rng.normal(0, self.noise * math.sqrt(self.dt), states.shape)
        return states + self.dt * (self.pull * (mean - states) + actions) + noise
