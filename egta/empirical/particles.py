"""The empirical game of a particle game, and how many players each part of its run simulates.

Each strategy has the same number of players, on common random numbers that stay fixed for the whole
run. Weighted by the mixture they are the mean field, and their mean returns are the utilities. With
common noise, each scenario has such a crowd, and a utility is the mean over the scenarios.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np

from egta.empirical.base import EmpiricalGame
from egta.empirical.simulated import SimulatedEmpiricalGame
from egta.regret import BATCHES
from mfg_envs.core.engine import Seed
from mfg_envs.core.policy import Mixture, Strategy, pure
from mfg_envs.core.scenarios import ParticleMeanField, ScenarioRollouts, as_mean_field
from mfg_envs.particles import simulation
from mfg_envs.particles.checked import CheckedParticleGame
from mfg_envs.particles.frozen import FrozenParticleGame
from mfg_envs.particles.simulation import LiveMeanField, Players, draw_shocks
from mfg_envs.tabular.separable import reads_crowd
from mfg_envs.validation import Floats, Mask

_PLAYERS_RATIO = 32  # of the simulator's `players` to those of a strategy in one of many scenarios
_LEAST_PLAYERS = 16
_LEAST_BATCH = 64  # players in a batch of an estimate, unless a strategy has fewer
# A best response also fits the noise of the mean field that it is trained against. So that one has
# 40 times the players of a strategy, or as few as 5 times if a trajectory has many numbers.
_TARGET_FACTORS = (5, 40)
_TARGET_NUMBERS = 2000
_SHORT_HORIZON = 10  # beyond which an estimate has fewer players
# A result holds at most this much of the oracle's mean field.
_KEPT_SCENARIOS = 64
_KEPT_PLAYERS = 10_000
_KEPT_NUMBERS = 2**20
# At each time from 0 to T: the states (1, n, d) of some players, and before T their actions.
Trajectories = list[list[np.ndarray]]
_SUBSAMPLE_RATIO = 16
_LEAST_SUBSAMPLE_PLAYERS = 25
_LEAST_SUBSAMPLE_SCENARIOS = 8


@dataclass(frozen=True)
class SampleSizes:
    """The sizes that follow from the options `players` and `scenarios` of the sampled simulator."""

    game: CheckedParticleGame
    players: int
    scenarios: int = 1

    @property
    def per_strategy(self) -> int:
        """The players of each strategy of the empirical game, in each scenario."""
        if self.scenarios == 1:
            return self.players
        return max(self.players // _PLAYERS_RATIO, _LEAST_PLAYERS)

    def per_population(self, share: float = 1.0) -> int:
        """Return each population's players in each scenario of a mean field.

        Args:
            share: The part of the full size that is wanted.
        """
        numbers = self.game.dim * self.game.horizon
        least, most = _TARGET_FACTORS
        factor = max(round(share * min(_TARGET_NUMBERS // numbers, most)), least)
        players = factor * self.per_strategy
        return players if self.scenarios == 1 else players // 3

    def per_batch(self, effort: float) -> tuple[int, int]:
        """Return the scenarios in each batch of an estimate, and the players in each of them."""
        if self.scenarios > 1:
            return max(round(effort * self.scenarios / BATCHES), 2), self.per_strategy
        # Gains add up over time faster than their noise, so a long horizon needs fewer players.
        players = self.players * np.clip(_SHORT_HORIZON / self.game.horizon, 0.25, 1)
        return 1, math.ceil(max(effort * players, min(players, _LEAST_BATCH)))

    def freeze(self, mixtures: list[Mixture], seed: int, share: float = 1.0) -> FrozenParticleGame:
        """Simulate the mean field of the `mixtures`, on new paths of the shock, and freeze it."""
        shocks = draw_shocks(self.game, self.scenarios, (seed,))
        played = simulation.play(self.game, mixtures, self.per_population(share), (seed,), shocks)
        return FrozenParticleGame(self.game, played)


def kept_part(played: ScenarioRollouts) -> ParticleMeanField:
    """Return the part of a simulated mean field that a result holds."""
    scenarios = min(len(played), _KEPT_SCENARIOS)
    fitting = _KEPT_NUMBERS // played.states[:scenarios, :, :, 0].size
    most = max(_KEPT_PLAYERS // scenarios, 250)
    return as_mean_field(played.thinned(int(np.clip(fitting, 50, most)), scenarios))


class _Replay(Players):
    """Players who repeat their `recorded` trajectories."""

    def __init__(self, game: CheckedParticleGame, population: int, recorded: Trajectories) -> None:
        self.game = game
        self.population = population
        self._trajectories = recorded
        self.states = recorded[0][0]

    def act(self, t: int, signals: Floats) -> None:
        self.actions = self._trajectories[t][1]

    def move(self, t: int, summaries: Sequence[object]) -> None:
        self.states = self._trajectories[t + 1][0]


class ParticleEmpiricalGame(SimulatedEmpiricalGame):
    """If nobody's path depends on the mean field, a strategy is played once and then reweighted."""

    game: CheckedParticleGame

    def __init__(self, sizes: SampleSizes, seed: Seed, retires: bool = False) -> None:
        super().__init__(sizes.game, seed, retires)
        self.sizes = sizes
        self.players = sizes.scenarios * sizes.per_strategy
        self._shape = sizes.scenarios, sizes.per_strategy  # of a strategy's players
        self._start = cache(partial(simulation.stratified_start, sizes.game))
        self.is_reweighted = sizes.scenarios == 1  # or strategies see the mean field in the signals
        # For each population, those of all its strategies in a row, while they can be reused.
        self._trajectories: list[Trajectories] = [[] for _ in self.strategies]

    @cached_property
    def _shocks(self) -> Floats:
        return draw_shocks(self.game, self.sizes.scenarios, self._seed)

    def _players_of(self, strategies: list[Strategy], population: int) -> Players:
        scenarios, players = self._shape
        seeds = [(*self._seed, s) for s in range(scenarios)] if scenarios > 1 else [self._seed]
        starts = np.array([self._start(population, players, seed) for seed in seeds])
        return Players(self.game, population, list(map(pure, strategies)), starts, self._seed)

    def _simulate_alone(self, strategy: Strategy, population: int) -> Trajectories:
        """Return the strategy's trajectories, or none if they depend on the mean field."""
        group = self._players_of([strategy], population)
        trajectories = []
        for t in range(self.game.horizon):
            group.act(t, np.zeros((1, 0)))
            trajectories.append([group.states, group.actions])
            if reads_crowd(lambda summary: group.move(t, [summary])):  # noqa: B023
                return []
        return [*trajectories, [group.states]]

    def _record(self, population: int, strategy: Strategy) -> None:
        if new := self._simulate_alone(strategy, population):
            kept = self._trajectories[population]
            for t, old in enumerate(kept):  # a step at a time, to keep the peak of memory low
                kept[t] = [np.hstack(pair) for pair in zip(old, new[t], strict=True)]
            kept.extend(new[len(kept) :])
        else:
            self.is_reweighted = False
            self._trajectories.clear()

    def _forget(self, population: int, kept: Mask) -> None:
        for step in self._trajectories[population]:
            step[:] = [array[:, kept.repeat(self.players)] for array in step]

    def subsample(self) -> EmpiricalGame | None:
        """Take fewer scenarios, or if there is only one, fewer players."""
        scenarios, players = self._shape
        if scenarios >= 2 * _LEAST_SUBSAMPLE_SCENARIOS:
            scenarios = max(scenarios // _SUBSAMPLE_RATIO, _LEAST_SUBSAMPLE_SCENARIOS)
        elif scenarios == 1 and players >= _SUBSAMPLE_RATIO * _LEAST_SUBSAMPLE_PLAYERS:
            players //= _SUBSAMPLE_RATIO
        if self.is_reweighted or (scenarios, players) == self._shape:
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
            _Replay(self.game, i, self._trajectories[i])
            if self.is_reweighted
            else self._players_of(self.active(i), i)
            for i in range(self.game.n_populations)
        ]
        shares = [part.repeat(players) / players for part in self.simplices.split(weights)]
        live = LiveMeanField(self.game, self._shocks, [[group] for group in groups], shares)
        returns = np.hstack(live.returns(groups)).mean(axis=0)
        return None, returns.reshape(-1, players).mean(axis=1)
