"""A game's rewards and transitions as the algorithms use them: checked, stacked and cached."""

from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from mfg_envs.grids.grid import Grid
from mfg_envs.inputs.checks import Floats, InputError, floats, locate
from mfg_envs.tabular.crowd_probe import without_crowd
from mfg_envs.tabular.kernel import Kernel
from mfg_envs.tabular.mean_field import MeanField

if TYPE_CHECKING:
    from mfg_envs.tabular.game import Game


class Rules:
    """Every call of a game's own methods goes through here. `crowd` is an occupancy (N, X, A)."""

    def __init__(self, game: "Game", grid: Grid | None = None) -> None:
        self.game, self.grid = game, grid

    def rewards_at(self, t: int, crowd: Floats) -> Floats:
        """(N, X, A)."""
        crowd = _read_only(crowd)
        rewards = np.empty(crowd.shape)
        for i in range(self.game.n_populations):
            rewards[i] = self._table(self.game.reward(t, crowd, i), "reward", t, i)
        return rewards

    def rewards(self, mean_field: MeanField) -> Floats:
        """(N, T, X, A)."""
        occupancy = mean_field.occupancy
        return np.stack(
            [self.rewards_at(t, occupancy[:, t]) for t in range(self.game.horizon)], axis=1
        )

    def reward_derivatives_at(self, t: int, crowd: Floats, direction: Floats) -> Floats | None:
        """(N, X, A), or None if the game gives no derivative."""
        derivatives = np.empty(crowd.shape)
        for i in range(self.game.n_populations):
            derivative = self.game.reward_derivative(t, _read_only(crowd), i, _read_only(direction))
            if derivative is None:
                return None
            derivatives[i] = self._table(derivative, "reward derivative", t, i)
        return derivatives

    def _table(self, value: object, what: str, t: int, population: int) -> Floats:
        name = f"the {what} at time {t}, population {population}"
        table = floats(value, name)
        full = (self.game.n_states, self.game.n_actions)
        # A 1-D array is refused: when X equals A, nothing tells which axis it means.
        if table.shape not in (full, (full[0], 1), (1, full[1]), ()):
            raise InputError(f"{name} has shape {table.shape}; expected {full}: (state, action)")
        if not np.isfinite(table).all():
            where = locate(~np.isfinite(np.broadcast_to(table, full)), ("state", "action"))
            raise InputError(f"{name}, {where} is NaN or infinite")
        return table

    def kernel(self, transition: object, t: int, population: int) -> Kernel:
        where = f"time {t}, population {population}"
        return Kernel(transition, self.game.n_states, self.game.n_actions, where)

    @cached_property
    def fixed_kernels(self) -> list[list[Kernel]] | None:
        """The kernels by time and population if transitions ignore the crowd, else None."""
        kernels: list[list[Kernel]] = []
        for t in range(self.game.horizon):
            kernels.append([])
            for i in range(self.game.n_populations):
                transition = without_crowd(partial(self._transition_of, t, i))
                if transition is None:
                    return None
                kernel = self.kernel(transition, t, i)
                repeated = t > 0 and kernel.same_as(kernels[t - 1][i])
                kernels[t].append(kernels[t - 1][i] if repeated else kernel)
        return kernels

    def _transition_of(self, t: int, population: int, crowd: Floats) -> Any:
        return self.game.transition(t, crowd, population)

    def kernels_at(self, t: int, crowd: Floats) -> list[Kernel]:
        """One kernel a population."""
        if self.fixed_kernels is not None:
            return self.fixed_kernels[t]
        crowd = _read_only(crowd)
        return [
            self.kernel(self.game.transition(t, crowd, i), t, i)
            for i in range(self.game.n_populations)
        ]

    def kernels(self, mean_field: MeanField) -> list[list[Kernel]]:
        """The kernels by time and population."""
        return self.fixed_kernels or [
            self.kernels_at(t, mean_field.occupancy[:, t]) for t in range(self.game.horizon)
        ]


def _read_only(array: Floats) -> Floats:
    view = array.view()
    view.flags.writeable = False
    return view
