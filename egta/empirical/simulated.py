"""What the empirical games of simulators share: strategies that have lost their weight retire."""

from abc import abstractmethod
from itertools import compress

import numpy as np

from egta.empirical.base import EmpiricalGame, Mask
from egta.empirical.simplices import Simplices
from mfg_envs.games.kinds import AnyCheckedGame
from mfg_envs.inputs.checks import Floats
from mfg_envs.particles.simulation import Seed
from mfg_envs.particles.strategy import Strategy

_NEGLIGIBLE = 1e-4  # a weight
_RESERVES = 12  # the newest eliminated strategies, which stay because they often come back


class SimulatedEmpiricalGame(EmpiricalGame[Strategy]):
    """If it `retires` strategies, those that the meta-solver has eliminated leave the weights."""

    answers_all_at_once = True

    def __init__(self, rules: AnyCheckedGame, seed: Seed, retires: bool) -> None:
        super().__init__(rules)
        self._seed = seed
        self._retires = retires
        # For each population, the indices of the strategies that are not retired.
        self._active: list[list[int]] = [[] for _ in self.strategies]

    @property
    @abstractmethod
    def is_reweighted(self) -> bool:
        """Whether a strategy is played only once, since no path depends on the mean field."""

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
        self.counts.rollouts += self.players * self.is_reweighted
        self._active[population].append(len(self.strategies[population]))
        self._append(population, strategy)
        return True

    def _changed(self) -> None:
        self.simplices = Simplices(list(map(len, self._active)))
        self._last = None

    def _count(self, asked: int) -> None:
        self.counts.queries += self.simplices.size
        if not self.is_reweighted:
            self.counts.rollouts += self.simplices.size * self.players

    def active(self, population: int) -> list[Strategy]:
        """Return the strategies that have a place in the weights."""
        return [self.strategies[population][k] for k in self._active[population]]

    def shares(self, weights: Floats) -> list[Floats]:
        parts = zip(self._active, self.simplices.split(weights), self.strategies, strict=True)
        return [
            np.bincount(active, part, len(everyone)).astype(float)
            for active, part, everyone in parts
        ]

    def pool(self, weights: Floats, old: Mask) -> tuple[Floats, Mask]:
        keep = ~old | (weights > _NEGLIGIBLE)
        for kept in self.simplices.split(keep):
            kept[np.flatnonzero(~kept)[::-1][:_RESERVES]] = True
        if not self._retires or old.all() or keep.all():
            return weights, old
        for i, kept in enumerate(self.simplices.split(keep)):
            self._active[i] = list(compress(self._active[i], kept))
            if self.is_reweighted:
                self._forget(i, kept)
        self._changed()
        return self.simplices.normalise(weights[keep]), old[keep]
