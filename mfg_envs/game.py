"""What a mean field game is."""

from abc import ABC, abstractmethod
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfg_envs import limits
from mfg_envs.checks import Floats, InputError, distributions, floats, locate, whole
from mfg_envs.crowd_probe import without_crowd
from mfg_envs.grid import Grid
from mfg_envs.kernel import Kernel
from mfg_envs.mean_field import MeanField


class Game(ABC):
    """A finite-horizon mean field game. Subclass it, and write `reward` and `transition`.

    In both, `crowd` is the occupancy at time `t`, a read-only array (N, X, A): the share of each
    population that is in each state and takes each action. Both must be pure functions.

    Args:
        horizon: T. Rewards are paid at t = 0..T-1.
        initial: the initial distribution, (X,) for one population or (N, X) for several.
        n_actions: A.
    """

    _grid: Grid | None = None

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

    # The rest is for mfg-egta's own packages: the two functions above, checked and cached.

    def _rewards_at(self, t: int, crowd: Floats) -> Floats:
        """(N, X, A)."""
        crowd = _read_only(crowd)
        rewards = np.empty(crowd.shape)
        for i in range(self.n_populations):
            rewards[i] = self._table(self.reward(t, crowd, i), "reward", t, i)
        return rewards

    def _rewards(self, mean_field: MeanField) -> Floats:
        """(N, T, X, A)."""
        occupancy = mean_field.occupancy
        return np.stack([self._rewards_at(t, occupancy[:, t]) for t in range(self.horizon)], axis=1)

    def _reward_derivatives_at(self, t: int, crowd: Floats, direction: Floats) -> Floats | None:
        """(N, X, A), or None if the game gives no derivative."""
        derivatives = np.empty(crowd.shape)
        for i in range(self.n_populations):
            derivative = self.reward_derivative(t, _read_only(crowd), i, _read_only(direction))
            if derivative is None:
                return None
            derivatives[i] = self._table(derivative, "reward derivative", t, i)
        return derivatives

    def _table(self, value: object, what: str, t: int, population: int) -> Floats:
        name = f"the {what} at time {t}, population {population}"
        table = floats(value, name)
        full = (self.n_states, self.n_actions)
        # A 1-D array is refused: when X equals A, nothing tells which axis it means.
        if table.shape not in (full, (full[0], 1), (1, full[1]), ()):
            raise InputError(f"{name} has shape {table.shape}; expected {full}: (state, action)")
        if not np.isfinite(table).all():
            where = locate(~np.isfinite(np.broadcast_to(table, full)), ("state", "action"))
            raise InputError(f"{name}, {where} is NaN or infinite")
        return table

    def _kernel(self, transition: object, t: int, population: int) -> Kernel:
        where = f"time {t}, population {population}"
        return Kernel(transition, self.n_states, self.n_actions, where)

    @cached_property
    def _fixed_kernels(self) -> list[list[Kernel]] | None:
        """The kernels by time and population if transitions ignore the crowd, else None."""
        kernels: list[list[Kernel]] = []
        for t in range(self.horizon):
            kernels.append([])
            for i in range(self.n_populations):
                transition = without_crowd(partial(self._transition_of, t, i))
                if transition is None:
                    return None
                kernel = self._kernel(transition, t, i)
                repeated = t > 0 and kernel.same_as(kernels[t - 1][i])
                kernels[t].append(kernels[t - 1][i] if repeated else kernel)
        return kernels

    def _transition_of(self, t: int, population: int, crowd: Floats) -> Any:
        return self.transition(t, crowd, population)

    def _kernels_at(self, t: int, crowd: Floats) -> list[Kernel]:
        """One kernel a population."""
        if self._fixed_kernels is not None:
            return self._fixed_kernels[t]
        crowd = _read_only(crowd)
        return [self._kernel(self.transition(t, crowd, i), t, i) for i in range(self.n_populations)]

    def _kernels(self, mean_field: MeanField) -> list[list[Kernel]]:
        """The kernels by time and population."""
        return self._fixed_kernels or [
            self._kernels_at(t, mean_field.occupancy[:, t]) for t in range(self.horizon)
        ]


def _read_only(array: Floats) -> Floats:
    view = array.view()
    view.flags.writeable = False
    return view
