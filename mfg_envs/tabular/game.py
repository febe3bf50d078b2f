"""What a mean field game is."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfg_envs.inputs import limits
from mfg_envs.inputs.checks import Floats, InputError, distributions, floats, whole
from mfg_envs.tabular.rules import Rules


class Game(ABC):
    """A finite-horizon mean field game. Subclass it, and write `reward` and `transition`.

    In both, `crowd` is the occupancy at time `t`, a read-only array (N, X, A): the share of each
    population that is in each state and takes each action. Both must be pure functions,
    and the game must not change once it is in use.

    Args:
        horizon: T. Rewards are paid at t = 0..T-1.
        initial: the initial distribution, (X,) for one population or (N, X) for several.
        n_actions: A.
    """

    def __init__(self, *, horizon: int, initial: ArrayLike, n_actions: int) -> None:
        start = np.atleast_2d(floats(initial, "the initial distribution"))
        self.horizon = whole(horizon, "horizon", 1, limits.MAX_HORIZON)
        self.n_actions = whole(n_actions, "n_actions", 1)
        self.n_populations = whole(
            len(start), "the number of populations", 1, limits.MAX_POPULATIONS
        )
        self.n_states = whole(start.shape[-1], "the number of states", 1, limits.MAX_STATES)
        limits.require_memory(limits.working_bytes(*self.policy_shape), "this game")
        axes = {"population": self.n_populations, "state": self.n_states}
        self.initial = distributions(start, "the initial distribution", axes)  # (N, X)

    @abstractmethod
    def reward(self, t: int, crowd: Floats, population: int) -> ArrayLike:
        """The reward of each state and action: (X, A), or (X, 1) or (1, A) to repeat it."""

    @abstractmethod
    def transition(self, t: int, crowd: Floats, population: int) -> Any:
        """p(x' | x, a): an array (X, A, X), or a SciPy sparse (X*A, X) with row `x*A + a`.

        If it never reads `crowd`, the game takes the fast path.
        """

    def reward_derivative(
        self, t: int, crowd: Floats, population: int, direction: Floats
    ) -> ArrayLike | None:
        """Optional: how fast `reward` changes as `crowd` moves along `direction`, (N, X, A).

        Shaped like `reward`. Without it, second-order solvers take finite differences.
        """
        return None

    @property
    def policy_shape(self) -> tuple[int, int, int, int]:
        """(N, T, X, A)."""
        return self.n_populations, self.horizon, self.n_states, self.n_actions

    def uniform_policy(self) -> Floats:
        """The policy (N, T, X, A) that picks every action with equal probability."""
        return np.full(self.policy_shape, 1 / self.n_actions)

    @cached_property
    def _mfg(self) -> Rules:
        """What the algorithms call. It is one attribute, so that a subclass may use any others."""
        return Rules(self)


def checked_game(game: object) -> Game:
    """`game`, if it is one."""
    if not isinstance(game, Game):
        raise InputError(f"expected a game from make_game or an mfg_envs.Game, not {game!r}")
    if not hasattr(game, "n_populations"):
        raise InputError(f"{type(game).__name__}.__init__ must call super().__init__(...)")
    return game
