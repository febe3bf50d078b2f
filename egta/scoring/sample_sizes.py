"""How many players and scenarios each part of a particle game's run simulates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mfg_envs.particles.frozen import FrozenParticleGame
from mfg_envs.particles.rules import CheckedParticleGame
from mfg_envs.particles.scenarios import ParticleMeanField, ScenarioRollouts, as_mean_field
from mfg_envs.particles.simulation import draw_shocks, play
from mfg_envs.particles.strategy import Mixture

BATCHES = 8  # in an estimate of regret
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


@dataclass(frozen=True)
class SampleSizes:
    """The sizes that follow from the options `players` and `scenarios` of the sampled simulator."""

    rules: CheckedParticleGame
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
        numbers = self.rules.dim * self.rules.horizon
        least, most = _TARGET_FACTORS
        factor = max(round(share * min(_TARGET_NUMBERS // numbers, most)), least)
        players = factor * self.per_strategy
        return players if self.scenarios == 1 else players // 3

    def per_batch(self, effort: float) -> tuple[int, int]:
        """Return the scenarios in each batch of an estimate, and the players in each of them."""
        if self.scenarios > 1:
            return max(round(effort * self.scenarios / BATCHES), 2), self.per_strategy
        # Gains add up over time faster than their noise, so a long horizon needs fewer players.
        players = self.players * np.clip(_SHORT_HORIZON / self.rules.horizon, 0.25, 1)
        return 1, math.ceil(max(effort * players, min(players, _LEAST_BATCH)))

    def freeze(
        self, mixtures: Sequence[Mixture], seed: int, share: float = 1.0
    ) -> FrozenParticleGame:
        """Simulate the mean field of the `mixtures`, on new paths of the shock, and freeze it."""
        shocks = draw_shocks(self.rules, self.scenarios, (seed,))
        played = play(self.rules, mixtures, self.per_population(share), (seed,), shocks)
        return FrozenParticleGame(self.rules, played)


def kept_part(played: ScenarioRollouts) -> ParticleMeanField:
    """Return the part of a simulated mean field that a result holds."""
    scenarios = min(len(played), _KEPT_SCENARIOS)
    fitting = _KEPT_NUMBERS // played.states[:scenarios, :, :, 0].size
    most = max(_KEPT_PLAYERS // scenarios, 250)
    return as_mean_field(played.thinned(int(np.clip(fitting, 50, most)), scenarios))
