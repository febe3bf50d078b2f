"""Playing mixtures of strategies in a particle game, in S scenarios at once.

A game without a shock has one scenario. A strategy acts for all scenarios in one call, and the
game's own methods see one scenario at a time.

Several scenarios leave few players to each. So their starts are then a stratified sample, and their
noise is a Latin hypercube sample, with which even a small crowd is close to an infinite one.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, product

import numpy as np

from mfg_envs.core import engine
from mfg_envs.core.crowd import Crowd
from mfg_envs.core.engine import Draw, Seed, stream
from mfg_envs.core.policy import Memory, Mixture
from mfg_envs.core.scenarios import PlayerStates, ScenarioRollouts
from mfg_envs.particles.checked import CheckedParticleGame
from mfg_envs.particles.generators import Shape, TiledGenerator
from mfg_envs.validation import Floats, Ints, require_memory

_STRATA_NUMBERS = 2**20  # the most that are drawn to make a stratified sample from


def draw_shocks(game: CheckedParticleGame, scenarios: int, seed: Seed) -> Floats:
    """Return the paths of the shock for this `seed`, (S, T+1, k)."""
    return game.draw_paths(scenarios, stream(seed, Draw.SHOCK, 0))


def stratified_start(game: CheckedParticleGame, i: int, players: int, seed: Seed) -> Floats:
    """A stratified sample of the initial states of population `i`, (players, d).

    A far larger sample is cut into `players` strata of equal size, as a k-d tree would cut it: at
    the median of each coordinate in turn. One state is drawn from each stratum.
    """
    rng = stream(seed, Draw.START, i)
    stratum_size = min(max(_STRATA_NUMBERS // (players * game.dim), 1), 32)
    sample = game.start(players * stratum_size, rng, i)
    # For each stratum: the first stratum of the tree node that holds it, and that node's size.
    first = np.zeros(players, dtype=int)
    count = np.full(players, players)
    axis = 0
    while stratum_size > 1 and count.max() > 1:
        sample = sample[np.lexsort((sample[:, axis % game.dim], first.repeat(stratum_size)))]
        half = count // 2
        is_upper = np.arange(players) >= first + half
        first = first + is_upper * half
        count = np.where(is_upper, count - half, half)
        axis += 1
    chosen = np.arange(players) * stratum_size + rng.integers(stratum_size, size=players)
    return sample[rng.permutation(chosen)]


@dataclass(eq=False, repr=False)
class Players:
    """A group for the rollout engine: players of one population, in each of S scenarios.

    Each of the `mixtures` is played by a copy of the same n players, on common random numbers.

    Args:
        starts: their initial states, (S, n, d).
        are_twins: whether the players have the same luck in all scenarios. Two scenarios then
            have the same crowd for as long as their shocks agree.

    Attributes:
        states: (S, mixtures * n, d).
        plays: for each mixture, the index of each player's strategy, (S, n).
    """

    game: CheckedParticleGame
    population: int
    mixtures: Sequence[Mixture]
    starts: Floats
    seed: Seed
    are_twins: bool = False

    def __post_init__(self) -> None:
        mixtures = self.mixtures
        self._scenarios, self._players, _ = self.starts.shape
        self.states = np.tile(self.starts, (1, len(mixtures), 1))
        self.plays = [self._assign(mixture.weights) for mixture in mixtures]
        # By mixture and strategy: its players' rows among all scenarios, and its memory of them.
        rows = np.arange(self.states[..., 0].size).reshape(self._scenarios, len(mixtures), -1)
        self._followers = [
            {k: rows[:, m][plays == k] for k in np.flatnonzero(np.bincount(plays.ravel())).tolist()}
            for m, plays in enumerate(self.plays)
        ]
        self._memories: list[dict[int, Memory]] = [{} for _ in mixtures]

    def _assign(self, weights: Floats) -> Ints:
        """Systematic sampling, so that each scenario has nearly the mixture's shares."""
        count = self._scenarios
        if len(weights) == 1:
            return np.zeros((count, self._players), dtype=int)
        rng = stream(self.seed, Draw.ASSIGN, self.population)
        offsets = np.zeros(count) if self.are_twins else rng.permutation(count) / count
        offsets += rng.random() / (1 if self.are_twins else count)
        # The players are shuffled, in case `start` lays them out in some order.
        quantiles = (rng.permutation(self._players) + offsets[:, None]) / self._players
        return engine.inverse_cdf(weights, quantiles)

    def act(self, t: int, signals: Floats) -> None:
        game = self.game
        count, size, dim = self.states.shape
        scenarios = np.arange(count).repeat(size)
        states = self.states.reshape(-1, dim)
        players = PlayerStates(states, signals[scenarios], scenarios, self.population)
        actions = np.empty((len(players), *game.action_shape), game.action_type)
        parts = zip(self.mixtures, self._followers, self._memories, strict=True)
        for mixture, followers, memories in parts:
            rng = source = stream(self.seed, Draw.ACT, self.population, t)
            for k, rows in followers.items():
                if self.are_twins:
                    rng = TiledGenerator(source, len(rows) // count, count)
                act = mixture.strategies[k].act
                actions[rows], memories[k] = act(game, t, players[rows], rng, memories.get(k))
        self.actions = actions.reshape(count, size, *game.action_shape)

    def rewards(self, t: int, summaries: Sequence[object]) -> Floats:
        """Return the rewards (S, mixtures * n), given each scenario's summary."""
        steps = zip(self.states, self.actions, summaries, strict=True)
        return np.array([self.game.reward(t, *step, self.population) for step in steps])

    def move(self, t: int, summaries: Sequence[object]) -> None:
        source = stream(self.seed, Draw.MOVE, self.population, t)
        first_state = source.bit_generator.state
        # With one scenario, the copies move one by one. With many, those calls would be too slow.
        copies = 1 if self._scenarios == 1 else len(self.mixtures)
        rng = source if self._scenarios == 1 else TiledGenerator(source, self._players, copies)
        batch = copies * self._players
        after = np.empty_like(self.states)
        for s, first in product(range(self._scenarios), range(0, after.shape[1], batch)):
            # Each scenario has a stream of its own, whatever the number of draws in the others.
            source.bit_generator.state = first_state
            source.bit_generator.advance(0 if self.are_twins else s << 60)  # type: ignore[attr-defined]
            rows = s, slice(first, first + batch)
            step = self.states[rows], self.actions[rows], summaries[s]
            after[rows] = self.game.move(t, *step, rng, self.population)
        self.states = after


def drawn_players(
    game: CheckedParticleGame, i: int, mixtures: Sequence[Mixture], shape: Shape, seed: Seed
) -> Players:
    """Return independent players of population `i`. The `shape` is (scenarios, players)."""
    starts = game.sample_start(math.prod(shape), stream(seed, Draw.START, i), i)
    return Players(game, i, mixtures, starts.reshape(*shape, -1), seed)


def twins(game: CheckedParticleGame, i: int, mixture: Mixture, shape: Shape, seed: Seed) -> Players:
    """Return such players for a mean field, who are the same in all scenarios."""
    scenarios, players = shape
    if scenarios == 1:
        return drawn_players(game, i, [mixture], shape, seed)
    starts = np.tile(stratified_start(game, i, players, seed), (scenarios, 1, 1))
    return Players(game, i, [mixture], starts, seed, are_twins=True)


@dataclass(eq=False)
class LiveMeanField:
    """The mean field that players make as they play, along the paths `shocks` (S, T+1, k).

    Args:
        groups: those of each population.
        weights: those of each population's players. By default they are equal.
    """

    game: CheckedParticleGame
    shocks: Floats
    groups: Sequence[Sequence[Players]]
    weights: Sequence[Floats] = ()

    def __post_init__(self) -> None:
        sizes = [sum(group.states.shape[1] for group in population) for population in self.groups]
        self.weights = self.weights or [np.full(size, 1 / size) for size in sizes]
        self._signals: dict[int, Floats] = {}

    def _joined(self, attribute: str) -> list[np.ndarray]:
        """Return each population's `states` or `actions`, (S, players, ...)."""
        parts = [[getattr(group, attribute) for group in groups] for groups in self.groups]
        return [arrays[0] if len(arrays) == 1 else np.hstack(arrays) for arrays in parts]

    def _crowds(self, t: int, have_acted: bool) -> Iterator[Crowd]:
        states = self._joined("states")
        actions = self._joined("actions") if have_acted else []
        for s, path in enumerate(self.shocks):
            in_scenario = [array[s] for array in states], [array[s] for array in actions]
            yield Crowd(*in_scenario, self.weights, *path[t : t + 2])

    def signals(self, t: int) -> Floats:
        """Return what everyone sees in each scenario before acting, (S, j)."""
        if t not in self._signals:
            crowds = self._crowds(t, have_acted=False)
            self._signals[t] = np.array([self.game.signals(t, crowd) for crowd in crowds])
        return self._signals[t]

    def summaries(self, t: int) -> list[object]:
        """Return each scenario's summary, once everyone has acted."""
        crowds = self._crowds(t, have_acted=t < self.game.horizon)
        return [self.game.summary(t, crowd) for crowd in crowds]

    def returns(self, scored: Sequence[Players]) -> list[Floats]:
        """Play, and return the returns of the `scored`, who may be part of the mean field."""
        others = [group for group in chain(*self.groups) if group not in scored]
        discounts = self.game.discounts
        return engine.discounted_returns(discounts, scored, self.summaries, self.signals, others)


def play(
    game: CheckedParticleGame, mixtures: Sequence[Mixture], players: int, seed: Seed, shocks: Floats
) -> ScenarioRollouts:
    """Return the mean field that arises when each population plays its mixture.

    Args:
        mixtures: One for each of the N populations.
        players: The number n of each population's players in each scenario.
        seed: The seed of their starts, of who plays which strategy, and of their actions and moves.
        shocks: The path of the shock in each scenario, (S, T+1, k).

    Returns:
        The rollouts, whose states are (S, N, T+1, n, d).
    """
    shape = len(shocks), players
    what = f"a rollout of {players:,} players"
    if len(shocks) > 1:
        what += f" in {len(shocks):,} scenarios"
    require_memory(game.rollout_bytes(math.prod(shape)), what)
    groups = [twins(game, i, mixture, shape, seed) for i, mixture in enumerate(mixtures)]
    live = LiveMeanField(game, shocks, [[group] for group in groups])
    arrays = engine.record_episodes(game.discounts, groups, live.summaries, live.signals)
    states, actions, rewards = (np.moveaxis(array, 2, 0) for array in arrays)
    signals = np.stack([live.signals(t) for t in range(game.horizon + 1)], axis=1)
    return ScenarioRollouts(states, actions, rewards, shocks, signals)
