"""The empirical game of a particle game.

Each strategy has the same number of players, who meet the same random numbers all through the run.
Weighted by the mixture they are the crowd, and their mean returns are the utilities.
"""

import copy
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from egta.empirical.base import EmpiricalGame, Mask
from mfg_envs.inputs.checks import Floats, overflow
from mfg_envs.particles.crowd import Crowd
from mfg_envs.particles.network import Network
from mfg_envs.particles.rules import ParticleRules
from mfg_envs.particles.simulation import Players, Seed, pure, stratified_start
from mfg_envs.tabular.crowd_probe import without_crowd

Track = list[tuple[Floats, NDArray[Any] | None]]  # states and actions, at each time to T

_SUBSAMPLE_RATIO, _LEAST_SUBSAMPLE = 16, 25  # a subsample has a sixteenth of the players


class ParticleEmpiricalGame(EmpiricalGame):
    """While `move` has never read the crowd, a strategy is simulated once and then reweighted."""

    answers_all_at_once = True

    def __init__(self, rules: ParticleRules, players: int, seed: Seed) -> None:
        super().__init__(rules.n_populations)
        self.rules, self.players, self._seed = rules, players, seed
        # By population and time: its strategies' players in a row. None if moves read the crowd.
        self._tracks: list[Track] | None = [[] for _ in range(rules.n_populations)]
        self._starts: dict[tuple[int, int], Floats] = {}
        self._last: tuple[bytes, Floats] | None = None
        if any(self._track(Network([]), i, 2) is None for i in range(rules.n_populations)):
            self._tracks = None

    def kept_bytes(self, strategies: int, table_bytes: float) -> float:
        each = self.rules.player_bytes(episodes=self._tracks is not None) / self.rules.n_populations
        return strategies * (self.players * each + table_bytes)

    def _players_of(self, strategy: Network, population: int, players: int) -> Players:
        if (key := (population, players)) not in self._starts:
            self._starts[key] = stratified_start(self.rules, *key, self._seed)
        return Players(self.rules, pure(strategy), *key, self._seed, self._starts[key])

    def _track(self, strategy: Network, population: int, players: int) -> Track | None:
        own = self._players_of(strategy, population, players)
        track: Track = []
        for t in range(self.rules.horizon):
            track.append((own.states, own.act(t)))
            if without_crowd(partial(own.move, t)) is None:
                return None
        return [*track, (own.states, None)]

    def add(self, population: int, strategy: Network) -> bool:
        if not self._is_new(population, *strategy.arrays().values()):
            return False
        track = self._tracks and self._track(strategy, population, self.players)
        if self._tracks and track:
            self.counts.rollouts += self.players
            kept = self._tracks[population]
            for t, (states, actions) in enumerate(kept):
                more, acting = track[t]
                kept[t] = np.concatenate([states, more]), _joined([actions, acting])
            kept[len(kept) :] = track[len(kept) :]
        else:
            self._tracks = None
        self._last = None
        self._append(population, strategy)
        return True

    def subsample(self) -> EmpiricalGame | None:
        if self._tracks is not None or self.players < _SUBSAMPLE_RATIO * _LEAST_SUBSAMPLE:
            return None
        smaller = copy.copy(self)  # its rollouts add to this game's tally
        smaller.players, smaller._last = self.players // _SUBSAMPLE_RATIO, None
        return smaller

    def utilities(self, weights: Floats, only: Mask | None = None) -> Floats:
        self.counts.queries += self.simplices.size
        self.counts.rollouts += self.simplices.size * self.players * (self._tracks is None)
        utilities = self.payoffs(weights)[1]
        return utilities if only is None else utilities[only]

    def payoffs(self, weights: Floats) -> tuple[None, Floats]:
        """The crowd is not kept."""
        if self._last is None or self._last[0] != weights.tobytes():
            with np.errstate(over="ignore", invalid="ignore"):
                utilities = sum(self._payments(weights), np.zeros(len(weights)))
            if not np.isfinite(utilities).all():
                raise overflow()
            self._last = weights.tobytes(), utilities
        return None, self._last[1]

    def _payments(self, weights: Floats) -> Iterator[Floats]:
        """At each time, each strategy's mean discounted reward."""
        rules, populations = self.rules, range(self.rules.n_populations)
        shares = [own.repeat(self.players) / self.players for own in self.simplices.split(weights)]
        groups = [
            [self._players_of(s, i, self.players) for s in own if not self._tracks]
            for i, own in enumerate(self.strategies)
        ]

        def means(t: int, rewards: list[Floats]) -> Floats:
            return rules.discounts[t] * np.concatenate(rewards).reshape(-1, self.players).mean(
                axis=1
            )

        def states_at(t: int) -> list[Floats]:
            if self._tracks:
                return [track[t][0] for track in self._tracks]
            return [np.concatenate([group.states for group in own]) for own in groups]

        for t in range(rules.horizon):
            acting = [[group.act(t) for group in own] for own in groups]
            states = states_at(t)
            actions: Any = (
                [k[t][1] for k in self._tracks] if self._tracks else list(map(_joined, acting))
            )
            summary = rules.summary(t, Crowd(states, actions, shares))
            yield means(
                t, [rules.reward(t, states[i], actions[i], summary, i) for i in populations]
            )
            for own in groups:
                for group in own:
                    group.move(t, summary)
        if rules.has_final_reward:
            last = Crowd(states := states_at(-1), [], shares)
            yield means(-1, [rules.final_reward(states[i], last, i) for i in populations])


def _joined(actions: list[Any]) -> NDArray[Any] | None:
    return None if actions[0] is None else np.concatenate(actions)
