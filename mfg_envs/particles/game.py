"""The base class of particle games, which are given as a simulator of a batch of players."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any

from annotated_types import Interval
from gymnasium import spaces
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

from mfg_envs import validation
from mfg_envs.core.crowd import Crowd
from mfg_envs.core.spaces import checked_action_names, checked_outputs, default_features
from mfg_envs.declared import checked_function, checked_landmarks, checked_names, declare
from mfg_envs.validation import Floats, InputError, Share, brief, validated

_CHOICE_BYTES = 25_000  # for the scores that a thousand players give to one action


class ParticleGame(ABC):
    """A mean field game that can only be played. Subclass it, and write `start`, `reward`, `move`.

    Each method handles a batch of n players. States are float64, (n, d). Actions lie within
    `action_space`: integers (n,) if it is `Discrete`, integers (n, k) if it is `MultiDiscrete`, and
    otherwise float64 (n, ...). The rules, which
    `check_game` tests, are these:

    - The batch is not the population. A row's result depends on that row and on `crowd` alone.
    - All random numbers come from `rng`, and each player gets their own. For a number that all
      share, give a `shock`.
    - How many numbers `move` draws does not depend on the states or the actions.
    - A method leaves its arguments unchanged, and keeps no state.

    Args:
        horizon: T. Rewards are paid at t = 0..T-1.
        state_space: a `Box` of shape (d,). Its bounds may be infinite.
        action_space: a `Box` with finite bounds, `Discrete`, or `MultiDiscrete` with k parts.
        n_populations: N.
        discount: the value is sum_t discount**t * r_t + discount**T * the final reward.
        final_reward: `f(states, crowd, population)`, giving (n,). `crowd` is the `Crowd` at time
            T, whether or not the game has a `summary`. It has no actions and no `next_shock`.
        population_names: for figures and tables.
        state_names, action_names: a name for each coordinate. A `Discrete` action may instead have
            a name for each of its choices.
        outcomes: `f(t, crowd)`, giving a dict of the numbers that you care about, such as a price.
            `crowd` is the `Crowd`, whether or not the game has a `summary`.
        shock: common noise, as `f(t, last, rng)`, giving the common state z_t (k,). `last` is
            z_(t-1), or None at t = 0. Your methods read it as `crowd.shock` and `crowd.next_shock`.
        signals: with a `shock`, `g(t, crowd)`, giving (j,): what everyone sees before acting. By
            default it is z_t and each population's mean state.
        landmarks: points (k, d) that pictures mark.
        wraps: whether the state space is a ring or a torus, which pictures centre on a landmark.
    """

    @validated
    def __init__(
        self,
        *,
        horizon: int,
        state_space: spaces.Box,
        action_space: spaces.Box | spaces.Discrete | spaces.MultiDiscrete,
        n_populations: Annotated[int, Interval(ge=1, le=validation.MAX_POPULATIONS)] = 1,
        discount: Share | None = None,
        final_reward: Callable[[Floats, Crowd, int], ArrayLike] | None = None,
        population_names: Sequence[str] | None = None,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
        outcomes: Callable[[int, Crowd], Mapping[str, ArrayLike]] | None = None,
        shock: Callable[[int, Any, Generator], ArrayLike] | None = None,
        signals: Callable[[int, Crowd], ArrayLike] | None = None,
        landmarks: ArrayLike | None = None,
        wraps: bool = False,
    ) -> None:
        self.horizon = validation.finite_horizon(horizon)
        self.n_populations = n_populations
        self.state_space = state_space
        self.action_space = action_space
        dim = checked_dim(state_space)
        outputs = checked_outputs(action_space)
        validation.require_memory(_CHOICE_BYTES * outputs, f"a game of {outputs:,} actions")
        if signals is not None and shock is None:
            raise InputError(
                "signals needs a shock: without one, the mean field is a function of the time, "
                "which every policy sees"
            )
        declare(
            self,
            discount=discount,
            final_reward=checked_function(final_reward, "final_reward(states, crowd, population)"),
            population_names=checked_names(population_names, n_populations, "population_names"),
            state_names=checked_names(state_names, dim, "state_names"),
            action_names=checked_action_names(action_names, action_space),
            outcomes=checked_function(outcomes, "outcomes(t, crowd)"),
            shock=checked_function(shock, "shock(t, last, rng)"),
            signals=checked_function(signals, "signals(t, crowd)"),
            landmarks=checked_landmarks(landmarks, dim),
            wraps=wraps or None,
        )

    @abstractmethod
    def start(self, players: int, rng: Generator, population: int) -> ArrayLike:
        """Initial states, (players, d)."""

    @abstractmethod
    def reward(
        self, t: int, states: Floats, actions: NDArray[Any], crowd: Any, population: int
    ) -> ArrayLike:
        """(n,). `crowd` is the `Crowd` at time `t`, or its summary."""

    @abstractmethod
    def move(
        self,
        t: int,
        states: Floats,
        actions: NDArray[Any],
        crowd: Any,
        rng: Generator,
        population: int,
    ) -> ArrayLike:
        """The next states, (n, d). If it never reads `crowd`, each strategy is simulated once."""

    def summary(self, t: int, crowd: Crowd) -> Any:
        """Optional: what `reward` and `move` get in place of `crowd`, computed once a step."""
        return crowd

    def observe(self, t: int, states: Floats, population: int) -> ArrayLike:
        """Optional: the features (n, k) that a player sees. The time is added for you.

        By default they are the state and, if it has up to three bounded coordinates, their
        Fourier features, from which a small network learns fine detail far sooner.
        """
        return default_features(self.state_space, states)


def checked_dim(state_space: object) -> int:
    """Return d, the number of a state's coordinates."""
    shape = state_space.shape if isinstance(state_space, spaces.Box) else ()
    if len(shape) != 1 or not shape[0]:
        raise InputError(
            f"state_space must be a gymnasium Box of shape (d,), not {brief(state_space)}"
        )
    return shape[0]
