"""The rollout engine's players in an `EnvGame`: each steps a copy of the env."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from mfg_envs.engine import inverse_cdf, simulate
from mfg_envs.env_games.episodes import Episodes, as_rollout, crowd_of
from mfg_envs.env_games.rules import CheckedEnvGame
from mfg_envs.inputs.checks import Floats, Ints
from mfg_envs.inputs.limits import require_memory
from mfg_envs.particles.crowd import Crowd, Rollout
from mfg_envs.particles.simulation import ACT, ASSIGN, START, Seed, stream
from mfg_envs.particles.spaces import Batch, take
from mfg_envs.particles.strategy import Memory, Mixture, Strategy

_CHUNK = 500  # players who need a copy at once, where the mean field does not change the dynamics


@dataclass(frozen=True)
class Roster:
    """Who plays what, in one population.

    Attributes:
        plays: (n,), the index of each player's strategy.
        seeds: (n,), the seed of each player's env.
    """

    strategies: list[Strategy]
    plays: Ints
    seeds: Ints

    @classmethod
    def of(cls, mixtures: Sequence[Mixture], players: int, population: int, seed: Seed) -> Self:
        """Let each mixture be played by `players`, on the same seeds: common random numbers."""
        seeds = stream(seed, START, population).integers(2**31, size=players)
        rng = stream(seed, ASSIGN, population)
        quantiles = (rng.permutation(players) + rng.random()) / players  # systematic sampling
        strategies: list[Strategy] = []
        plays = []
        for mixture in mixtures:
            plays.append(len(strategies) + inverse_cdf(mixture.weights, quantiles))
            strategies += mixture.strategies
        return cls(strategies, np.concatenate(plays), np.tile(seeds, len(mixtures)))


class EnvPlayers:
    """A group for the rollout engine, which records its `episodes`."""

    def __init__(self, rules: CheckedEnvGame, population: int, roster: Roster, seed: Seed) -> None:
        self._rules = rules
        self._population = population
        self._roster = roster
        self._seed = seed
        self._spaces = spaces = rules.spaces_of(population)
        self._copies = rules.copies(population)
        self._memories: dict[int, Memory] = {}
        horizon = rules.horizon
        players = len(roster.seeds)
        first = self._copies.reset(np.arange(players), roster.seeds)
        self._observations = first.observations
        self.episodes = Episodes.blank(horizon, first.features, spaces)
        self.episodes.playing[0] = True

    def observe(self, t: int, rows: np.ndarray) -> Batch:
        """Return what these players see now, which is at time `t`."""
        return self._spaces.with_time(take(self._observations, rows), t)

    def act(self, t: int, signals: None) -> None:
        playing = self.episodes.playing[t]
        plays = self._roster.plays
        rng = stream(self._seed, ACT, self._population, t)
        for k in np.unique(plays[playing]).tolist():
            memory = self._memories.get(k)
            # A memory is of a whole batch, so it is kept up for those who have finished too.
            rows = np.flatnonzero((plays == k) & (playing | (memory is not None)))
            actions, self._memories[k] = self._roster.strategies[k].act_on(
                self._spaces, self.observe(t, rows), rng, memory, np.full(len(rows), t == 0)
            )
            self.episodes.actions[t, rows[playing[rows]]] = actions[playing[rows]]

    def move(self, t: int, crowd: Crowd | None) -> None:
        episodes = self.episodes
        episodes.features[t + 1] = episodes.features[t]
        rows = np.flatnonzero(episodes.playing[t])
        if not len(rows):
            return
        if crowd is not None:
            self._copies.set_crowds({t: crowd})
        step = self._copies.step(rows, episodes.actions[t, rows], np.full(len(rows), t))
        episodes.env_rewards[t, rows] = step.rewards
        # A time limit that falls on the horizon ends nobody's episode early.
        goes_on = ~step.terminated & (~step.truncated | (t + 1 == self._rules.horizon))
        episodes.playing[t + 1, rows] = goes_on
        episodes.features[t + 1, rows[goes_on]] = step.features[goes_on]
        for key, part in step.observations.items():
            self._observations[key][rows] = part


def play_alone(rules: CheckedEnvGame, population: int, roster: Roster, seed: Seed) -> Episodes:
    """Play a roster in a game whose dynamics do not depend on the mean field."""
    parts = []
    for first in range(0, len(roster.seeds), _CHUNK):
        chunk = slice(first, first + _CHUNK)
        some = Roster(roster.strategies, roster.plays[chunk], roster.seeds[chunk])
        group = EnvPlayers(rules, population, some, (*seed, first))
        for _ in simulate(rules.horizon, [group], lambda t: None):
            pass
        parts.append(group.episodes)
    return Episodes.joined(parts)


def play_rosters(
    rules: CheckedEnvGame, rosters: Sequence[Roster], weights: Sequence[Floats], seed: Seed
) -> list[Episodes]:
    """Play each population's roster. With these `weights`, its players are the mean field."""
    if not rules.is_coupled:
        return [play_alone(rules, i, roster, seed) for i, roster in enumerate(rosters)]
    groups = [EnvPlayers(rules, i, roster, seed) for i, roster in enumerate(rosters)]
    episodes = [group.episodes for group in groups]

    def summarise(t: int) -> Crowd | None:
        return crowd_of(episodes, weights, t) if t < rules.horizon else None

    for _ in simulate(rules.horizon, groups, summarise):
        pass
    return episodes


def play_mixtures(
    rules: CheckedEnvGame, mixtures: Sequence[Mixture], players: int, seed: Seed
) -> Rollout:
    """Roll out `players` of each population, who are the mean field."""
    require_memory(24 * rules.entries(players), f"a rollout of {players:,} players")
    rosters = [Roster.of([mixture], players, i, seed) for i, mixture in enumerate(mixtures)]
    weights = [np.full(players, 1 / players)] * len(rosters)
    return as_rollout(rules, play_rosters(rules, rosters, weights, seed))
