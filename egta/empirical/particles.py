"""The empirical game of a particle game.

Each strategy has the same number of players, on common random numbers that stay fixed for the whole
run. Weighted by the mixture they are the mean field, and their mean returns are the utilities.
"""

import copy
from functools import cache, partial
from itertools import chain, compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from egta.empirical.base import EmpiricalGame, Mask
from egta.empirical.simplices import Simplices
from mfg_envs.engine import simulate
from mfg_envs.inputs.checks import Floats, overflow
from mfg_envs.particles.crowd import Crowd
from mfg_envs.particles.network import Strategy
from mfg_envs.particles.rules import CheckedParticleGame
from mfg_envs.particles.simulation import Players, Seed, crowd_of, pure, stratified_start
from mfg_envs.tabular.crowd_probe import reads_crowd

# At each time from 0 to T: some players' states, and their actions or, at T, nothing.
Trajectories = list[list[NDArray[Any]]]
_SUBSAMPLE_RATIO = 16
_NEGLIGIBLE = 1e-4  # a weight
_RESERVES = 12  # the newest eliminated strategies, which stay because they often come back
_LEAST_SUBSAMPLE = 25  # players


class ParticleEmpiricalGame(EmpiricalGame):
    """If `move` never reads the mean field, a strategy is simulated once and then reweighted.

    If it `retires` strategies, those that the meta-solver has eliminated leave the weights.
    """

    answers_all_at_once = True

    def __init__(
        self, rules: CheckedParticleGame, players: int, seed: Seed, retires: bool = False
    ) -> None:
        super().__init__(rules)
        self.players = players
        self._seed = seed
        self._retires = retires
        # For each population, the indices of the strategies that are not retired.
        self._active: list[list[int]] = [[] for _ in self.strategies]
        self._start = cache(partial(stratified_start, rules, seed=seed))
        # For each population, those of all its strategies in a row, while they can be reused.
        self._trajectories: list[Trajectories] | None = [[] for _ in self.strategies]

    def _players_of(self, strategy: Strategy, population: int, players: int) -> Players:
        states = self._start(population, players)
        return Players(self.rules, pure(strategy), population, players, self._seed, states)

    def _simulate_alone(self, strategy: Strategy, population: int, players: int) -> Trajectories:
        """The strategy's trajectories, or none if they depend on the mean field."""
        group = self._players_of(strategy, population, players)
        trajectories = []
        for t in range(self.rules.horizon):
            group.act(t)
            trajectories.append([group.states, group.actions])
            if reads_crowd(partial(group.move, t)):
                return []
        return [*trajectories, [group.states]]

    def add(self, population: int, strategy: Strategy) -> bool:
        if not self._is_new(population, *strategy.arrays().values()):
            return False
        if self._trajectories and (new := self._simulate_alone(strategy, population, self.players)):
            self.counts.rollouts += self.players
            kept = self._trajectories[population]
            for t, old in enumerate(kept):  # a step at a time, to keep the peak of memory low
                kept[t] = [np.concatenate(pair) for pair in zip(old, new[t], strict=True)]
            kept.extend(new[len(kept) :])
        else:
            self._trajectories = None
        self._active[population].append(len(self.strategies[population]))
        self._append(population, strategy)
        return True

    def _changed(self) -> None:
        self.simplices = Simplices([len(own) for own in self._active])
        self._last = None

    def active(self, population: int) -> list[Strategy]:
        """The strategies that have a place in the weights."""
        return [self.strategies[population][k] for k in self._active[population]]

    def shares(self, weights: Floats) -> list[Floats]:
        parts = zip(self._active, self.simplices.split(weights), self.strategies, strict=True)
        return [
            np.bincount(active, own, len(everyone)).astype(float) for active, own, everyone in parts
        ]

    def pool(self, weights: Floats, old: Mask) -> tuple[Floats, Mask]:
        keep = ~old | (weights > _NEGLIGIBLE)
        for kept in self.simplices.split(keep):
            kept[np.flatnonzero(~kept)[-_RESERVES:]] = True
        if not self._retires or old.all() or keep.all():
            return weights, old
        for i, kept in enumerate(self.simplices.split(keep)):
            self._active[i] = list(compress(self._active[i], kept))
            for step in self._trajectories[i] if self._trajectories else ():
                step[:] = [array[kept.repeat(self.players)] for array in step]
        self._changed()
        return self.simplices.normalise(weights[keep]), old[keep]

    def subsample(self) -> EmpiricalGame | None:
        if self._trajectories is not None or self.players < _SUBSAMPLE_RATIO * _LEAST_SUBSAMPLE:
            return None
        smaller = copy.copy(self)  # its queries and rollouts add to this game's counts
        smaller.players //= _SUBSAMPLE_RATIO
        smaller._changed()
        return smaller

    def _count(self, asked: int) -> None:
        self.counts.queries += self.simplices.size
        if self._trajectories is None:
            self.counts.rollouts += self.simplices.size * self.players

    def _payoffs(self, weights: Floats) -> tuple[None, Floats]:
        rules = self.rules
        shares = [own.repeat(self.players) / self.players for own in self.simplices.split(weights)]
        groups = [
            [self._players_of(strategy, i, self.players) for strategy in self.active(i)]
            for i in range(0 if self._trajectories else rules.n_populations)
        ]

        utilities = np.zeros(len(weights))

        def pay_and_summarise(t: int) -> Any:
            """The mean field's own players are the ones who are paid, all in one call."""
            if self._trajectories:
                states, *actions = zip(*(own[t] for own in self._trajectories), strict=True)
                crowd = Crowd(states, actions[0] if actions else [], shares)
            else:
                crowd = crowd_of(groups, shares)
            summary = rules.summary(t, crowd)
            for i, part in enumerate(self.simplices.slices):
                own_actions = crowd.actions[i] if crowd.actions else None
                rewards = rules.reward(t, crowd.states[i], own_actions, summary, i)
                utilities[part] += rules.discounts[t] * rewards.reshape(-1, self.players).mean(
                    axis=1
                )
            return summary

        with np.errstate(over="ignore", invalid="ignore"):
            for _ in simulate(rules.horizon, list(chain(*groups)), pay_and_summarise):
                pass
        if not np.isfinite(utilities).all():
            raise overflow()
        return None, utilities
