"""The empirical game of an `EnvGame`.

Every strategy is played on the same seeds of the env, which stay fixed for the whole run. Weighted
by the mixture, its episodes are the mean field, and their mean returns are the utilities.
"""

from collections.abc import Sequence

import numpy as np

from egta.empirical.base import Mask
from egta.empirical.simulated import SimulatedEmpiricalGame
from mfg_envs.engine import inverse_cdf
from mfg_envs.env_games.episodes import Episodes, as_rollout, returns_of
from mfg_envs.env_games.players import Roster, play_alone, play_rosters
from mfg_envs.env_games.rules import CheckedEnvGame
from mfg_envs.inputs.checks import Floats
from mfg_envs.particles.crowd import Rollout
from mfg_envs.particles.simulation import ASSIGN, Seed, stream
from mfg_envs.particles.strategy import Strategy, pure

_CROWD_FACTOR = 4  # the most players of the oracle's mean field, for each player of a strategy
_CROWD_NUMBERS = 2**22


class EnvEmpiricalGame(SimulatedEmpiricalGame):
    """Without a `before_step`, a strategy is played once and then reweighted."""

    rules: CheckedEnvGame

    def __init__(self, rules: CheckedEnvGame, seed: Seed, retires: bool, players: int) -> None:
        super().__init__(rules, seed, retires)
        self.players = players
        # For each population, the episodes of its active strategies, in a row.
        self._episodes: dict[int, Episodes] = {}
        # For each population, the last strategy that was played. It is scored before it joins.
        self._latest: dict[int, tuple[Strategy, Episodes]] = {}

    @property
    def is_reweighted(self) -> bool:
        return not self.rules.is_coupled

    def _roster(self, population: int, strategies: Sequence[Strategy]) -> Roster:
        return Roster.of(list(map(pure, strategies)), self.players, population, self._seed)

    def _played(self, population: int, strategy: Strategy) -> Episodes:
        if population not in self._latest or self._latest[population][0] is not strategy:
            roster = self._roster(population, [strategy])
            self._latest[population] = (
                strategy,
                play_alone(self.rules, population, roster, self._seed),
            )
        return self._latest[population][1]

    def _record(self, population: int, strategy: Strategy) -> None:
        old = [self._episodes[population]] if population in self._episodes else []
        self._episodes[population] = Episodes.joined([*old, self._played(population, strategy)])

    def _forget(self, population: int, kept: Mask) -> None:
        self._episodes[population] = self._episodes[population][kept.repeat(self.players)]

    def episodes(
        self, shares: Sequence[Floats], outsiders: Sequence[Strategy] = ()
    ) -> list[Episodes]:
        """Return each population's episodes under a mixture: `players` for each active strategy.

        Args:
            shares: The weights of each population's active strategies.
            outsiders: One more strategy for each population, which comes last. Its weight is the
                last of the `shares`.
        """
        populations = range(self.rules.n_populations)
        if not self.is_reweighted:
            rosters = [
                self._roster(i, [*self.active(i), *outsiders[i : i + 1]]) for i in populations
            ]
            return play_rosters(self.rules, rosters, self._spread(shares), self._seed)
        if not outsiders:
            return [self._episodes[i] for i in populations]
        return [
            Episodes.joined([self._episodes[i], self._played(i, outsiders[i])]) for i in populations
        ]

    def _spread(self, shares: Sequence[Floats]) -> list[Floats]:
        return [part.repeat(self.players) / self.players for part in shares]

    def _payoffs(self, weights: Floats) -> tuple[list[Episodes], Floats]:
        shares = self.simplices.split(weights)
        episodes = self.episodes(shares)
        returns = np.concatenate(returns_of(self.rules, episodes, self._spread(shares)))
        return episodes, returns.reshape(-1, self.players).mean(axis=1)

    def mean_field(self, weights: Floats, seed: Seed) -> Rollout:
        """Draw equally weighted players from the mixture's episodes, by systematic sampling."""
        fitting = _CROWD_NUMBERS // self.rules.entries(self.players)
        count = self.players * int(np.clip(fitting, 1, _CROWD_FACTOR))
        episodes, _ = self.payoffs(weights)
        drawn = []
        for i, shares in enumerate(self.simplices.split(weights)):
            quantiles = (np.arange(count) + stream(seed, ASSIGN, i).random()) / count
            strategies = inverse_cdf(shares, quantiles)
            drawn.append(episodes[i][strategies * self.players + np.arange(count) % self.players])
        return as_rollout(self.rules, drawn)
