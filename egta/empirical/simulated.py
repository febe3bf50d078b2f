"""The empirical games of simulators, in which strategies that have lost their weight retire."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import nullcontext

import numpy as np

from egta.empirical.base import EmpiricalGame
from mfg_envs.core.crowd import Rollout
from mfg_envs.core.engine import Draw, Seed, inverse_cdf, stream
from mfg_envs.core.policy import Strategy, pure
from mfg_envs.env_games.players import (
    Assignment,
    CheckedEnvGame,
    Episodes,
    play_alone,
    play_assignments,
)
from mfg_envs.env_games.steps import StepLog, Steps, logging_steps
from mfg_envs.kinds import AnyCheckedGame
from mfg_envs.validation import Floats, Mask

_RESERVES = 12  # the newest eliminated strategies, which stay because they often come back
_CROWD_FACTOR = 4  # the most players of the oracle's mean field, for each player of a strategy
_CROWD_NUMBERS = 2**22


class SimulatedEmpiricalGame(EmpiricalGame[Strategy]):
    """If it `retires` strategies, those that the meta-solver has eliminated leave the weights."""

    answers_all_at_once = True
    is_reweighted: bool  # whether a strategy is played once, as no path depends on the mean field

    def __init__(self, game: AnyCheckedGame, seed: Seed, retires: bool) -> None:
        super().__init__(game)
        self._seed = seed
        self.reserves = _RESERVES if retires else None

    @abstractmethod
    def _record(self, population: int, strategy: Strategy) -> None:
        """Play a new strategy, and keep its players for reweighting if that is possible."""

    @abstractmethod
    def _forget(self, population: int, kept: Mask) -> None:
        """Drop the players of the active strategies that are not `kept`."""

    def add(self, population: int, strategy: Strategy) -> bool:
        if not self._is_new(population, *strategy.identity()):
            return False
        if self.is_reweighted:
            self._record(population, strategy)
        if self.is_reweighted:  # which recording may have ruled out
            self.counts.rollouts += self.players
        self._append(population, strategy)
        return True

    def _count(self, asked: int) -> None:
        self.counts.queries += self.simplices.size
        if not self.is_reweighted:
            self.counts.rollouts += self.simplices.size * self.players

    def _retire(self, keep: Mask) -> None:
        if self.is_reweighted:
            for i, kept in enumerate(self.simplices.split(keep)):
                self._forget(i, kept)
        super()._retire(keep)


class EnvEmpiricalGame(SimulatedEmpiricalGame):
    """The empirical game of an `EnvGame`.

    Every strategy is played on the same seeds of the env, which stay fixed for the whole run.
    Weighted by the mixture, its episodes are the mean field, and their mean returns the utilities.
    Without a `before_step`, a strategy is played once and then reweighted.

    Attributes:
        on_steps: If set, it gets the population and the steps of each strategy that joins the set.
    """

    game: CheckedEnvGame
    on_steps: Callable[[int, Steps], None] | None = None

    def __init__(self, game: CheckedEnvGame, seed: Seed, retires: bool, players: int) -> None:
        super().__init__(game, seed, retires)
        self.players = players
        self.is_reweighted = not game.is_coupled
        # For each population, the episodes of its active strategies, in a row.
        self._episodes: dict[int, Episodes] = {}
        # For each population, the last strategy that was played. It is scored before it joins.
        self._latest: dict[int, tuple[Strategy, Episodes, StepLog | None]] = {}

    def _assignment(self, population: int, strategies: Sequence[Strategy]) -> Assignment:
        return Assignment.of(list(map(pure, strategies)), self.players, population, self._seed)

    def _played(self, population: int, strategy: Strategy) -> Episodes:
        if population not in self._latest or self._latest[population][0] is not strategy:
            assignment = self._assignment(population, [strategy])
            logging = logging_steps(self.game.populations[population])
            with logging if self.on_steps else nullcontext() as log:
                episodes = play_alone(self.game, population, assignment, self._seed)
            self._latest[population] = strategy, episodes, log
        return self._latest[population][1]

    def _record(self, population: int, strategy: Strategy) -> None:
        old = [self._episodes[population]] if population in self._episodes else []
        self._episodes[population] = Episodes.joined([*old, self._played(population, strategy)])
        log = self._latest[population][2]
        if self.on_steps and log:
            self.on_steps(population, log.steps())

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
        populations = range(self.game.n_populations)
        if not self.is_reweighted:
            sets = [[*self.active(i), *outsiders[i : i + 1]] for i in populations]
            assignments = list(map(self._assignment, populations, sets))
            return play_assignments(self.game, assignments, self._spread(shares), self._seed)
        if not outsiders:
            return [self._episodes[i] for i in populations]
        played = map(self._played, populations, outsiders)
        return [Episodes.joined([self._episodes[i], new]) for i, new in enumerate(played)]

    def _spread(self, shares: Sequence[Floats]) -> list[Floats]:
        return [part.repeat(self.players) / self.players for part in shares]

    def _payoffs(self, weights: Floats) -> tuple[list[Episodes], Floats]:
        shares = self.simplices.split(weights)
        episodes = self.episodes(shares)
        returns = np.concatenate(self.game.returns(episodes, episodes, self._spread(shares)))
        return episodes, returns.reshape(-1, self.players).mean(axis=1)

    def mean_field(self, weights: Floats, seed: Seed) -> Rollout:
        """Draw equally weighted players from the mixture's episodes, by systematic sampling."""
        fitting = _CROWD_NUMBERS // self.game.entries(self.players)
        count = self.players * int(np.clip(fitting, 1, _CROWD_FACTOR))
        episodes, _ = self.payoffs(weights)
        drawn = []
        for i, shares in enumerate(self.simplices.split(weights)):
            quantiles = (np.arange(count) + stream(seed, Draw.ASSIGN, i).random()) / count
            strategies = inverse_cdf(shares, quantiles)
            drawn.append(episodes[i][strategies * self.players + np.arange(count) % self.players])
        return self.game.as_rollout(drawn)
