"""Scenarios: paths of the common noise. A game without a shock has one, whose path is empty."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from mfg_envs.core.crowd import Rollout, fixed_sample
from mfg_envs.validation import Floats, Ints


@dataclass(frozen=True, eq=False, repr=False)
class ScenarioRollouts:
    """The mean field of a game with common noise: a `Rollout` for each of S equally likely paths.

    Index it, or loop over it, for those rollouts. Its attributes are theirs, stacked along a first
    axis of length S.
    """

    states: Floats
    actions: np.ndarray
    rewards: Floats
    shocks: Floats
    signals: Floats

    def __repr__(self) -> str:
        return f"ScenarioRollouts({len(self)} x {self[0]!r})"

    def __len__(self) -> int:
        return len(self.shocks)

    def __getitem__(self, scenario: int) -> Rollout:
        return Rollout(*(array[scenario] for array in vars(self).values() if array.size))

    def __iter__(self) -> Iterator[Rollout]:
        return map(self.__getitem__, range(len(self)))

    def thinned(self, players: int, scenarios: int | None = None) -> ScenarioRollouts:
        """A sample of at most this many `players`, in each of the first `scenarios`."""
        kept = fixed_sample(self.rewards.shape[3], players)
        states, actions, rewards, shocks, signals = (a[:scenarios] for a in vars(self).values())
        arrays = states[:, :, :, kept], actions[:, :, :, kept], rewards[:, :, :, kept]
        return ScenarioRollouts(*arrays, shocks, signals)


ParticleMeanField = Rollout | ScenarioRollouts


def as_mean_field(scenarios: ScenarioRollouts) -> ParticleMeanField:
    """Return the form that users get, which without a shock is the only scenario's rollout."""
    return scenarios if scenarios.shocks.size else scenarios[0]


def each_scenario(mean_field: ParticleMeanField) -> list[Rollout]:
    return [mean_field] if isinstance(mean_field, Rollout) else list(mean_field)


@dataclass(frozen=True, eq=False)
class PlayerStates:
    """Where n players of one population are, and what they see of the common noise.

    Attributes:
        states: the game's states, (n, d).
        signals: (n, j). Without a shock, j is 0.
        scenarios: the index of each player's scenario, (n,). No strategy reads it.
    """

    states: Floats
    signals: Floats
    scenarios: Ints
    population: int

    @classmethod
    def of(cls, states: Floats, signals: Floats, population: int = 0) -> Self:
        """Return players of the first scenario. `signals` may be one row that they all see."""
        seen = np.broadcast_to(signals, (len(states), np.shape(signals)[-1]))
        return cls(states, seen, np.zeros(len(states), dtype=int), population)

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, rows: int | slice | np.ndarray) -> PlayerStates:
        parts = self.states[rows], self.signals[rows], self.scenarios[rows]
        return PlayerStates(*parts, self.population)

    def inputs(self) -> Floats:
        """Return the states and the signals side by side, as the planner's functions take them."""
        return np.hstack([self.states, self.signals]) if self.signals.size else self.states

    def by_scenario(self) -> Iterator[tuple[int, Ints | slice]]:
        """Yield each scenario that has players, and their rows."""
        if not self.scenarios.any():
            return iter([(0, slice(None))])
        order = np.argsort(self.scenarios, kind="stable")
        scenarios, firsts = np.unique(self.scenarios[order], return_index=True)
        return zip(scenarios.tolist(), np.split(order, firsts[1:]), strict=True)
