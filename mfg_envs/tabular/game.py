"""The base class of tabular mean field games, and their mean fields."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfg_envs import validation
from mfg_envs.declared import checked_function, checked_names, declare, declared
from mfg_envs.tabular.grid import Grid
from mfg_envs.validation import Count, Floats, InputError, Mask, Share, floats, validated, whole


class Game(ABC):
    """A tabular mean field game. Subclass it, and write `reward` and `transition`.

    In both methods, `crowd` is the mean field at time `t`, as a read-only array (N, X, A). It holds
    the share of each population that is in each state and takes each action. Both methods must be
    pure functions. Each call that takes a game reads it anew, so a game may be changed or copied
    between calls.

    Args:
        horizon: The number of steps T. There is a reward at each time from 0 to T-1. With
            `math.inf` the game is stationary: it needs a `discount` below 1, `t` is always 0, and
            the time axis of every table has length 1.
        initial: The initial distribution, (X,) for one population or (N, X) for several.
        n_actions: The number of actions A.
        discount: The discount factor. The reward at time t is weighted by `discount**t`, and the
            final reward by `discount**T`.
        allowed: The action mask, as booleans (X, A), (T, X, A) or (N, T, X, A). The reward and the
            transition row of a forbidden action are never used, whatever they hold.
        final_reward: A function `f(states, population)`. It takes the state distributions (N, X) at
            time T, and returns a reward for each state, (X,).
        grid: The `Grid` whose cells are the states. The crowd-aware observation and the figures use
            it.
        population_names: The names of the populations, for figures.
        state_names: A name for each state, for figures and tables.
        action_names: A name for each action, for figures and tables.
        outcomes: A function `f(t, crowd)` that returns a dict of the numbers that you care about,
            such as a price. They are stored with a run, and shown in its report.
    """

    @validated
    def __init__(
        self,
        *,
        horizon: int | float,
        initial: ArrayLike,
        n_actions: Count,
        discount: Share | None = None,
        allowed: ArrayLike | None = None,
        final_reward: Callable[[Floats, int], ArrayLike] | None = None,
        grid: Grid | None = None,
        population_names: Sequence[str] | None = None,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
        outcomes: Callable[[int, Floats], Mapping[str, ArrayLike]] | None = None,
    ) -> None:
        start = np.atleast_2d(floats(initial, "the initial distribution"))
        self.horizon: Any = checked_horizon(horizon)
        self.n_actions = n_actions
        self.n_populations = len(start)
        self.n_states: int = start.shape[-1]
        require_size(self.n_populations, horizon, self.n_states, n_actions)
        axes = {"population": self.n_populations, "state": self.n_states}
        self.initial = validation.distributions(start, "the initial distribution", axes)  # (N, X)
        if grid is not None and (not isinstance(grid, Grid) or grid.walls.size != self.n_states):
            raise InputError(f"grid must be a Grid of {self.n_states} cells, one for each state")
        _checked_mask(allowed, self.policy_shape)
        if self.horizon == math.inf:
            require_stationary(discount, final_reward)
        declare(
            self,
            discount=discount,
            allowed=allowed,
            final_reward=checked_function(final_reward, "final_reward(states, population)"),
            grid=grid,
            population_names=checked_names(population_names, len(start), "population_names"),
            state_names=checked_names(state_names, self.n_states, "state_names"),
            outcomes=checked_function(outcomes, "outcomes(t, crowd)"),
            action_names=checked_names(action_names, self.n_actions, "action_names"),
        )

    @abstractmethod
    def reward(self, t: int, crowd: Floats, population: int) -> ArrayLike:
        """Return the reward of each state and action, (X, A).

        An array of shape (X, 1) or (1, A) is repeated along the other axis.
        """

    @abstractmethod
    def transition(self, t: int, crowd: Floats, population: int) -> Any:
        """Return the transition probabilities `p(x' | x, a)`.

        The result is an array (X, A, X), or a SciPy sparse matrix `(X*A, X)` whose row `x*A + a` is
        for state x and action a. If this method never reads `crowd`, the game is solved faster.
        """

    def reward_derivative(
        self, t: int, crowd: Floats, population: int, direction: Floats
    ) -> ArrayLike | None:
        """Return the directional derivative of `reward` as `crowd` moves along `direction`.

        `direction` is (N, X, A), and the result is shaped like a `reward` table. This method is
        optional. If it returns None, second-order solvers use finite differences.
        """
        return None

    @property
    def policy_shape(self) -> tuple[int, int, int, int]:
        """The shape of a policy of all populations, (N, T, X, A)."""
        steps = 1 if self.horizon == math.inf else self.horizon
        return self.n_populations, steps, self.n_states, self.n_actions

    def uniform_policy(self) -> Floats:
        """Return the policy (N, T, X, A) that gives all allowed actions equal probability."""
        return uniform_over(allowed_in(self), self.policy_shape)


def checked_horizon(horizon: object) -> int | float:
    """Return a whole number of steps, or `math.inf`."""
    if validation.is_infinite(horizon):
        return math.inf
    if horizon is None:
        raise InputError("horizon must be a whole number, or math.inf for a stationary game")
    return whole(horizon, "horizon", 1, validation.MAX_HORIZON)


def require_size(populations: int, horizon: object, states: int, actions: int) -> None:
    """Refuse a game that is past a limit, before any of its arrays is made."""
    horizon = checked_horizon(horizon)
    whole(populations, "the number of populations", 1, validation.MAX_POPULATIONS)
    what = f"a game of size {states:,} states and horizon {horizon:,}"
    steps = 1 if horizon == math.inf else int(horizon)
    validation.require_room(populations * steps * states * actions, what)
    whole(states, "size, as the number of states,", 1, validation.MAX_STATES)


def require_stationary(discount: float | None, final_reward: object) -> None:
    """Refuse what a game without a horizon cannot have."""
    if discount is None or discount == 1:
        raise InputError(
            "with horizon=inf, a return is finite only if the discount is below 1. Give the game "
            "one: discount=0.9 in its code, or --set game.discount=0.9 if it has that option"
        )
    if final_reward is not None:
        raise InputError("with horizon=inf there is no last step, so there can be no final_reward")


def uniform_over(allowed: Mask | None, shape: tuple[int, ...]) -> Floats:
    """Return equal probabilities of the `allowed` actions, or of all, along the last axis."""
    if allowed is None:
        return np.full(shape, 1 / shape[-1])
    return allowed / allowed.sum(axis=-1, keepdims=True)


def allowed_in(game: Game) -> Mask | None:
    """Return the game's current mask (N, T, X, A), or None if it forbids nothing."""
    return _checked_mask(declared(game, "allowed"), game.policy_shape)


def _checked_mask(allowed: object, shape: tuple[int, ...]) -> Mask | None:
    if allowed is None:
        return None
    mask = floats(allowed, "allowed")
    if mask.shape not in (shape, shape[1:], shape[2:]):
        raise InputError(
            f"allowed has shape {mask.shape}; expected {shape[2:]}: (state, action), "
            f"or {shape[1:]} with time, or {shape} with population and time"
        )
    if not ((mask == 0) | (mask == 1)).all():
        raise InputError("allowed must hold true and false only")
    stuck = mask.sum(axis=-1) == 0
    if stuck.any():
        axes = ("population", "time", "state")[-stuck.ndim :]
        raise InputError(f"no action is allowed at {validation.locate(stuck, axes)}")
    return None if mask.all() else np.broadcast_to(mask.astype(bool), shape)


def checked_game(game: object) -> Game:
    """Check that `game` is a `Game` whose constructor has run, and return it."""
    if not isinstance(game, Game):
        raise InputError(
            f"expected a game from make_game or an mfg_envs.Game, not {validation.brief(game)}"
        )
    if not hasattr(game, "n_populations"):
        raise InputError(f"{type(game).__name__}.__init__ must call super().__init__(...)")
    checked_horizon(game.horizon)
    return game


class MeanField:
    """The distributions of N populations over T steps, X states and A actions.

    Attributes:
        states: The share of each population that is in each state, (N, T+1, X).
        occupancy: The share of each population that is in each state and takes each action,
            (N, T, X, A).
    """

    def __init__(self, states: Floats, occupancy: Floats) -> None:
        self.states = states
        self.occupancy = occupancy

    def __repr__(self) -> str:
        populations, times, states = self.states.shape
        return f"MeanField(populations={populations}, horizon={times - 1}, states={states})"


def mean_field_under(states: Floats, policy: Floats) -> MeanField:
    """Return the mean field of players in these `states` (N, T+1, X), who follow `policy`."""
    return MeanField(states, states[:, : policy.shape[1], :, None] * policy)


class DeferredMeanField(MeanField):
    """A mean field whose occupancy is computed lazily, when it is first read."""

    def __init__(self, states: Floats, compute_occupancy: Callable[[], Floats]) -> None:
        self.states = states
        self._compute_occupancy = compute_occupancy

    @cached_property
    def occupancy(self) -> Floats:  # type: ignore[override]
        occupancy = self._compute_occupancy()
        del self._compute_occupancy  # and all that it holds
        return occupancy

    def __reduce__(self) -> tuple[type[MeanField], tuple[Floats, Floats]]:
        return MeanField, (self.states, self.occupancy)
