"""The empirical game of a particle game.

Each strategy has the same number of players, on common random numbers that stay fixed for the whole
run. Weighted by the mixture they are the mean field, and their mean returns are the utilities. With
common noise, each scenario has such a crowd, and a utility is the mean over the scenarios.
"""

import copy
from collections.abc import Sequence
from functools import cache, cached_property, partial

import numpy as np

from egta.empirical.base import EmpiricalGame, Mask
from egta.empirical.simulated import SimulatedEmpiricalGame
from egta.scoring.sample_sizes import SampleSizes
from mfg_envs.inputs.checks import Floats
from mfg_envs.particles.rules import CheckedParticleGame
from mfg_envs.particles.simulation import (
    LiveMeanField,
    Players,
    Seed,
    draw_shocks,
    stratified_start,
)
from mfg_envs.particles.strategy import Strategy, pure
from mfg_envs.tabular.crowd_probe import reads_crowd

# At each time from 0 to T: the states (1, n, d) of some players, and before T their actions.
Trajectories = list[list[np.ndarray]]
_SUBSAMPLE_RATIO = 16
_LEAST_SUBSAMPLE_PLAYERS = 25
_LEAST_SUBSAMPLE_SCENARIOS = 8


class _Replay(Players):
    """Players who repeat their recorded `trajectories`."""

    def __init__(
        self, rules: CheckedParticleGame, population: int, trajectories: Trajectories
    ) -> None:
        self._rules = rules
        self._population = population
        self._trajectories = trajectories
        self.states = trajectories[0][0]

    def act(self, t: int, signals: Floats) -> None:
        self.actions = self._trajectories[t][1]

    def move(self, t: int, summaries: Sequence[object]) -> None:
        self.states = self._trajectories[t + 1][0]


class ParticleEmpiricalGame(SimulatedEmpiricalGame):
    """If nobody's path depends on the mean field, a strategy is played once and then reweighted."""

    rules: CheckedParticleGame

    def __init__(self, sizes: SampleSizes, seed: Seed, retires: bool = False) -> None:
        super().__init__(sizes.rules, seed, retires)
        self.sizes = sizes
        self.players = sizes.scenarios * sizes.per_strategy
        self._shape = sizes.scenarios, sizes.per_strategy  # of a strategy's players
        self._start = cache(partial(stratified_start, sizes.rules))
        # For each population, those of all its strategies in a row, while they can be reused.
        self._trajectories: list[Trajectories] | None = [[] for _ in self.strategies]
        if sizes.scenarios > 1:  # strategies see the mean field through the signals
            self._trajectories = None

    @cached_property
    def _shocks(self) -> Floats:
        return draw_shocks(self.rules, self.sizes.scenarios, self._seed)

    def _players_of(self, strategies: list[Strategy], population: int) -> Players:
        scenarios, players = self._shape
        seeds = [(*self._seed, s) for s in range(scenarios)] if scenarios > 1 else [self._seed]
        starts = np.array([self._start(population, players, seed) for seed in seeds])
        return Players(self.rules, population, list(map(pure, strategies)), starts, self._seed)

    def _simulate_alone(self, strategy: Strategy, population: int) -> Trajectories:
        """Return the strategy's trajectories, or none if they depend on the mean field."""
        group = self._players_of([strategy], population)
        trajectories = []
        for t in range(self.rules.horizon):
            group.act(t, np.zeros((1, 0)))
            trajectories.append([group.states, group.actions])
            if reads_crowd(lambda summary: group.move(t, [summary])):  # noqa: B023
                return []
        return [*trajectories, [group.states]]

    @property
    def is_reweighted(self) -> bool:
        return self._trajectories is not None

    def _record(self, population: int, strategy: Strategy) -> None:
        if self._trajectories and (new := self._simulate_alone(strategy, population)):
            kept = self._trajectories[population]
            for t, old in enumerate(kept):  # a step at a time, to keep the peak of memory low
                kept[t] = [np.hstack(pair) for pair in zip(old, new[t], strict=True)]
            kept.extend(new[len(kept) :])
        else:
            self._trajectories = None

    def _forget(self, population: int, kept: Mask) -> None:
        for step in self._trajectories[population] if self._trajectories else ():
            step[:] = [array[:, kept.repeat(self.players)] for array in step]

    def subsample(self) -> EmpiricalGame | None:
        """Take fewer scenarios, or if there is only one, fewer players."""
        scenarios, players = self._shape
        if scenarios >= 2 * _LEAST_SUBSAMPLE_SCENARIOS:
            scenarios = max(scenarios // _SUBSAMPLE_RATIO, _LEAST_SUBSAMPLE_SCENARIOS)
        elif scenarios == 1 and players >= _SUBSAMPLE_RATIO * _LEAST_SUBSAMPLE_PLAYERS:
            players //= _SUBSAMPLE_RATIO
        if self._trajectories is not None or (scenarios, players) == self._shape:
            return None
        smaller = copy.copy(self)  # its queries and rollouts add to this game's counts
        smaller._shape = scenarios, players
        smaller._shocks = self._shocks[:scenarios]
        smaller.players = scenarios * players
        smaller._changed()
        return smaller

    def _payoffs(self, weights: Floats) -> tuple[None, Floats]:
        _, players = self._shape
        groups = [
            _Replay(self.rules, i, self._trajectories[i])
            if self._trajectories
            else self._players_of(self.active(i), i)
            for i in range(self.rules.n_populations)
        ]
        shares = [part.repeat(players) / players for part in self.simplices.split(weights)]
        live = LiveMeanField(self.rules, self._shocks, [[group] for group in groups], shares)
        returns = np.hstack(live.returns(groups)).mean(axis=0)
        return None, returns.reshape(-1, players).mean(axis=1)
