"""Finitely many players of a tabular game, for the rollout engine."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfg_envs.parallel import count_steps
from mfg_envs.tabular.checked import CheckedGame
from mfg_envs.tabular.kernel import Kernel
from mfg_envs.validation import Floats, Ints


@dataclass(frozen=True)
class TabularSummary:
    """The mean field at one time, with the transitions and rewards that it implies.

    Attributes:
        occupancy: The mean field, (N, X, A). At the horizon it is (N, X, 1), since nobody acts.
    """

    game: CheckedGame
    t: int
    occupancy: Floats

    @cached_property
    def kernels(self) -> list[Kernel]:
        return self.game.kernels_at(self.t, self.occupancy)

    @cached_property
    def rewards(self) -> Floats:
        """The undiscounted rewards, shaped like `occupancy`."""
        if self.t == self.game.horizon:
            return self.game.final_rewards(self.occupancy[..., 0])[..., None]
        return self.game.rewards_at(self.t, self.occupancy)


@dataclass(eq=False, repr=False)
class TabularPlayers:
    """Some players of one population, who act and move by inverse transform sampling.

    Attributes:
        strategies: Pairs of a table, (T, X) or (T, X, A), and the players who follow it.
        states: The current state of each player.
        step_draws: A function from a time to uniform numbers (2, players), for actions and moves.
    """

    game: CheckedGame
    population: int
    strategies: Sequence[tuple[Floats | Ints, slice]]
    states: Ints
    step_draws: Callable[[int], Floats]

    def act(self, t: int, signals: None) -> None:
        draws = self.step_draws(t)[0]
        parts = [
            _draw_actions(table[t], self.states[players], draws[players])
            for table, players in self.strategies
        ]
        self.actions = parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _entries(self, t: int) -> Ints:
        """Return each player's flat index into (X, A), or at the horizon into (X,)."""
        if t == self.game.horizon:
            return self.states
        return self.states * self.game.n_actions + self.actions

    def counts(self, t: int) -> Ints:
        """Count the players by state and action, (X, A). At the horizon, the shape is (X, 1)."""
        shape = self.game.n_states, 1 if t == self.game.horizon else self.game.n_actions
        return np.bincount(self._entries(t), minlength=shape[0] * shape[1]).reshape(shape)

    def rewards(self, t: int, summary: TabularSummary) -> Floats:
        return summary.rewards[self.population].take(self._entries(t))

    def move(self, t: int, summary: TabularSummary) -> None:
        count_steps(len(self.states))
        kernel = summary.kernels[self.population]
        self.states = kernel.sample(self.states, self.actions, self.step_draws(t)[1])


def _draw_actions(table: Floats | Ints, states: Ints, uniforms: Floats) -> Ints:
    """Draw actions for players in `states`, from one step of a strategy: (X,) or (X, A)."""
    if table.ndim == 1:
        return table.astype(np.intp)[states]
    actions = np.zeros(len(states), dtype=np.intp)
    thresholds = np.cumsum(table.T, axis=0)
    thresholds[thresholds == thresholds[-1]] = np.inf  # rounding must not pick an unplayed action
    for threshold in thresholds[:-1]:
        actions += uniforms >= threshold[states]
    return actions
