"""Finitely many players of a tabular game, for the rollout engine."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfg_envs.inputs.checks import Floats, Ints
from mfg_envs.tabular.kernel import Kernel, RowSampler
from mfg_envs.tabular.rules import Rules


@dataclass(frozen=True)
class TabularSummary:
    """The mean field at one time, with the transitions and rewards that it implies.

    Attributes:
        occupancy: (N, X, A). At the horizon it is (N, X, 1), since nobody acts.
    """

    rules: Rules
    t: int
    occupancy: Floats

    @cached_property
    def kernels(self) -> list[Kernel]:
        """One for each population."""
        return self.rules.kernels_at(self.t, self.occupancy)

    @cached_property
    def rewards(self) -> Floats:
        """Undiscounted, and shaped like `occupancy`."""
        if self.t == self.rules.horizon:
            return self.rules.final_rewards(self.occupancy[..., 0])[..., None]
        return self.rules.rewards_at(self.t, self.occupancy)


class TabularPlayers:
    """Some players of one population, who draw by inverse transform sampling.

    Args:
        strategies: each table, (T, X) or (T, X, A), with the players who follow it.
        start_draws: a uniform number for each player.
        step_draws: gives uniform numbers (2, players) for a time: for actions, and for moves.
    """

    def __init__(
        self,
        rules: Rules,
        population: int,
        strategies: Sequence[tuple[NDArray[Any], slice]],
        start_draws: Floats,
        step_draws: Callable[[int], Floats],
    ) -> None:
        self._rules = rules
        self._population = population
        self._strategies = strategies
        self._step_draws = step_draws
        self.states = RowSampler(rules.initial)(np.full(len(start_draws), population), start_draws)

    def act(self, t: int) -> None:
        draws = self._step_draws(t)[0]
        self.actions = np.concatenate(
            [
                _draw_actions(table[t], self.states[own], draws[own])
                for table, own in self._strategies
            ]
        )

    def _entries(self, t: int) -> Ints:
        """Each player's place in a flat table of states and actions; at the horizon, of states."""
        if t == self._rules.horizon:
            return self.states
        return self.states * self._rules.n_actions + self.actions

    def counts(self, t: int) -> Ints:
        """(X, A): the players in each state who take each action. At the horizon, (X, 1)."""
        shape = self._rules.n_states, 1 if t == self._rules.horizon else self._rules.n_actions
        return np.bincount(self._entries(t), minlength=shape[0] * shape[1]).reshape(shape)

    def rewards(self, t: int, summary: TabularSummary) -> Floats:
        return summary.rewards[self._population].take(self._entries(t))

    def move(self, t: int, summary: TabularSummary) -> None:
        kernel = summary.kernels[self._population]
        self.states = kernel.sample(self.states, self.actions, self._step_draws(t)[1])


def _draw_actions(table: NDArray[Any], states: Ints, uniforms: Floats) -> Ints:
    """Actions for players in `states`, from one step of a strategy: (X,) or (X, A)."""
    if table.ndim == 1:
        return table.astype(np.intp)[states]
    actions = np.zeros(len(states), dtype=np.intp)
    thresholds = np.cumsum(table.T, axis=0)
    thresholds[thresholds == thresholds[-1]] = np.inf  # rounding must not pick an unplayed action
    for threshold in thresholds[:-1]:
        actions += uniforms >= threshold[states]
    return actions
