"""Playing a game with common noise in many scenarios at once.

A strategy acts for all scenarios in one call. The game's own methods see one scenario at a time.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfg_envs.engine import simulate
from mfg_envs.inputs.checks import Floats, Ints, overflow
from mfg_envs.inputs.limits import require_memory
from mfg_envs.particles.crowd import Crowd, Rollout, fixed_sample
from mfg_envs.particles.generators import TiledGenerator
from mfg_envs.particles.network import Mixture
from mfg_envs.particles.shocks import CheckedShockGame
from mfg_envs.particles.simulation import ACT, ASSIGN, MOVE, SHOCK, Seed, stratified_start, stream


@dataclass(frozen=True, eq=False, repr=False)
class ScenarioRollouts:
    """The mean field of a game with common noise: a `Rollout` for each of S equally likely paths.

    Index it, or loop over it, for those rollouts. Its attributes are theirs, stacked along a first
    axis of length S.
    """

    states: Floats
    actions: NDArray[Any]
    rewards: Floats
    shocks: Floats
    signals: Floats

    def __repr__(self) -> str:
        return f"ScenarioRollouts({len(self)} x {self[0]!r})"

    def __len__(self) -> int:
        return len(self.shocks)

    def __getitem__(self, scenario: int) -> Rollout:
        return Rollout(*(array[scenario] for array in vars(self).values()))

    def __iter__(self) -> Iterator[Rollout]:
        return map(self.__getitem__, range(len(self)))

    def thinned(self, players: int, scenarios: int | None = None) -> ScenarioRollouts:
        """A sample of at most this many `players`, in each of the first `scenarios`."""
        kept = fixed_sample(self.rewards.shape[3], players)
        states, actions, rewards, shocks, signals = (a[:scenarios] for a in vars(self).values())
        arrays = states[:, :, :, kept], actions[:, :, :, kept], rewards[:, :, :, kept]
        return ScenarioRollouts(*arrays, shocks, signals)


def pooled(played: ScenarioRollouts, players: int) -> Rollout:
    """About this many players from all scenarios. A state is followed by signals and scenario."""
    count, *_, size = played.rewards.shape
    each = min(max(players // count, 1), size)
    scenarios = np.arange(count).repeat(each)
    members = np.resize(np.random.default_rng(0).permutation(size), count * each)
    states, actions, rewards = (
        np.moveaxis(array[scenarios, :, :, members], 0, 2)
        for array in (played.states, played.actions, played.rewards)
    )
    public = np.dstack([played.signals, np.indices(played.signals.shape[:2])[0]])[scenarios]
    columns = np.broadcast_to(public.swapaxes(0, 1), (*states.shape[:3], public.shape[-1]))
    return Rollout(np.concatenate([states, columns], axis=-1), actions, rewards)


class Cohort:
    """A group for the rollout engine: players of one population, in each of S scenarios.

    Each of the `mixtures` is played by the same n players, on common random numbers.

    Args:
        starts: (S, n, d), their initial states.
        are_twins: whether the players have the same luck in all scenarios. Two scenarios then
            have the same crowd for as long as their shocks agree.
        is_stratified: whether their noise is a Latin hypercube sample. Otherwise it is independent.

    Attributes:
        states: (S, mixtures * n, d).
        plays: for each mixture, the strategy of each player, (S, n).
        signals: gives the signals (S, j) at a time. It must be set before anyone acts.
    """

    signals: Callable[[int], Floats]

    def __init__(
        self,
        rules: CheckedShockGame,
        population: int,
        mixtures: Sequence[Mixture],
        starts: Floats,
        seed: Seed,
        are_twins: bool = False,
        is_stratified: bool = True,
    ) -> None:
        self._rules = rules
        self._population = population
        self._seed = seed
        self._are_twins = are_twins
        self._is_stratified = is_stratified
        self._players = starts.shape[1]
        self.states = np.tile(starts, (1, len(mixtures), 1))
        self.actions: Any = None
        rng = stream(seed, ASSIGN, population)
        self.plays = [self._assign(mixture.weights, rng) for mixture in mixtures]
        places = np.arange(self.states[..., 0].size).reshape(len(starts), len(mixtures), -1)
        self._followers = [
            (mixture.strategies[k], places[:, m][plays == k])
            for m, (mixture, plays) in enumerate(zip(mixtures, self.plays, strict=True))
            for k in np.unique(plays)
        ]

    def _assign(self, weights: Floats, rng: np.random.Generator) -> Ints:
        """Systematic sampling, so that each scenario has nearly the mixture's own shares."""
        count = len(self.states)
        offsets = np.zeros(count) if self._are_twins else rng.permutation(count) / count
        offsets += rng.random() / (1 if self._are_twins else count)
        quantiles = (rng.permutation(self._players) + offsets[:, None]) / self._players
        return np.searchsorted(np.cumsum(weights)[:-1], quantiles, side="right")

    def act(self, t: int) -> None:
        rules = self._rules
        count, size, _ = self.states.shape
        rows = np.hstack([self.states.reshape(-1, rules.dim), self.signals(t).repeat(size, axis=0)])
        actions = np.empty((len(rows), *rules.action_shape), rules.action_type)
        source = stream(self._seed, ACT, self._population, t)
        for strategy, own in self._followers:
            is_tiled = self._are_twins and self._is_stratified
            rng = TiledGenerator(source, len(own) // count, count) if is_tiled else source
            actions[own] = strategy.act(rules, t, rows[own], self._population, rng)
        self.actions = actions.reshape(count, size, *rules.action_shape)

    def rewards(self, t: int, summary: Sequence[Any]) -> Floats:
        """(S, mixtures * n), given each scenario's summary."""
        actions = [None] * len(summary) if self.actions is None else self.actions
        steps = zip(self.states, actions, summary, strict=True)
        return np.array([self._rules.reward(t, *step, self._population) for step in steps])

    def move(self, t: int, summary: Sequence[Any]) -> None:
        source = stream(self._seed, MOVE, self._population, t)
        start = source.bit_generator.state
        rng = (
            TiledGenerator(source, self._players, len(self.plays))
            if self._is_stratified
            else source
        )
        after = np.empty_like(self.states)
        for s, step in enumerate(zip(self.states, self.actions, summary, strict=True)):
            # Each scenario has a stream of its own, whatever the number of draws in the others.
            source.bit_generator.state = start
            source.bit_generator.advance(0 if self._are_twins else s << 60)  # type: ignore[attr-defined]
            after[s] = self._rules.move(t, *step, rng, self._population)
        self.states = after
        self.actions = None


def simulate_scenarios(
    rules: CheckedShockGame,
    shocks: Floats,
    crowd: Sequence[Cohort],
    weights: Sequence[Floats] | None = None,
    others: Sequence[Cohort] = (),
) -> Iterator[tuple[int, list[Any]]]:
    """Yield each time with each scenario's summary, along the paths `shocks` (S, T+1, k).

    The mean field is the `crowd`, a cohort for each population. The `others` are no part of it.
    """
    shares = weights or [np.full(own.states.shape[1], 1 / own.states.shape[1]) for own in crowd]

    @lru_cache(1)
    def signals(t: int) -> Floats:
        by_scenario = zip(*(own.states for own in crowd), strict=True)
        pairs = zip(by_scenario, shocks[:, t], strict=True)
        return np.array([rules.signals(t, states, shares, shock) for states, shock in pairs])

    def summarise(t: int) -> list[Any]:
        acting = crowd if t < rules.horizon else []
        return [
            rules.summary(
                t,
                Crowd(
                    [own.states[s] for own in crowd],
                    [own.actions[s] for own in acting],
                    shares,
                    *path[t : t + 2],
                ),
            )
            for s, path in enumerate(shocks)
        ]

    for cohort in (*crowd, *others):
        cohort.signals = signals
    try:
        yield from simulate(rules.horizon, [*crowd, *others], summarise)
    finally:
        for cohort in (*crowd, *others):
            del cohort.signals  # a reference cycle, which would keep the states in memory


def scenario_returns(
    rules: CheckedShockGame, steps: Iterator[tuple[int, list[Any]]], scored: Sequence[Cohort]
) -> list[Floats]:
    """The discounted returns (S, mixtures * n) of each of the `scored`, over these `steps`."""
    returns = [np.zeros(own.states.shape[:2]) for own in scored]
    with np.errstate(over="ignore", invalid="ignore"):
        for t, summaries in steps:
            for total, own in zip(returns, scored, strict=True):
                total += rules.discounts[t] * own.rewards(t, summaries)
        if not np.isfinite(sum(total.sum() for total in returns)):
            raise overflow()
    return returns


def twin_crowd(
    rules: CheckedShockGame, mixtures: Sequence[Mixture], players: int, scenarios: int, seed: Seed
) -> list[Cohort]:
    """For each population, a stratified sample of `players` who are the same in all scenarios."""
    crowd = []
    for i, mixture in enumerate(mixtures):
        starts = np.tile(stratified_start(rules, i, players, seed), (scenarios, 1, 1))
        crowd.append(Cohort(rules, i, [mixture], starts, seed, are_twins=True))
    return crowd


def record_scenarios(
    rules: CheckedShockGame, shocks: Floats, crowd: list[Cohort]
) -> ScenarioRollouts:
    """Roll out the `crowd` along each of the paths `shocks`."""
    count, players, dim = crowd[0].states.shape
    steps = count, len(crowd), rules.horizon, players
    states = np.empty((count, len(crowd), rules.horizon + 1, players, dim))
    actions = np.empty((*steps, *rules.action_shape), rules.action_type)
    rewards = np.empty(steps)
    signals = []
    for t, summaries in simulate_scenarios(rules, shocks, crowd):
        signals.append(crowd[0].signals(t))
        for i, own in enumerate(crowd):
            states[:, i, t] = own.states
            if t < rules.horizon:
                actions[:, i, t] = own.actions
                rewards[:, i, t] = own.rewards(t, summaries)
            else:
                rewards[:, i, -1] += rules.discount * own.rewards(t, summaries)
    return ScenarioRollouts(states, actions, rewards, shocks, np.stack(signals, axis=1))


def play_scenarios(
    rules: CheckedShockGame, mixtures: Sequence[Mixture], players: int, scenarios: int, seed: Seed
) -> ScenarioRollouts:
    """The mean field of the `mixtures`, on newly drawn paths of the shock."""
    what = f"a rollout of {players:,} players in {scenarios:,} scenarios"
    require_memory(rules.rollout_bytes(players * scenarios), what)
    shocks = rules.draw_paths(scenarios, stream(seed, SHOCK, 0))
    return record_scenarios(rules, shocks, twin_crowd(rules, mixtures, players, scenarios, seed))
