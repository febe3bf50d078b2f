"""Playing mixtures of strategies: as the crowd, or against a frozen one."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfg_envs.inputs.checks import Floats, InputError, floats, overflow
from mfg_envs.inputs.limits import require_memory
from mfg_envs.particles.crowd import Crowd, Rollout
from mfg_envs.particles.network import Mixture, Network
from mfg_envs.particles.rules import ParticleRules

Seed = tuple[int, ...]

START, ACT, MOVE, SHARE = range(1, 5)
_POOL_NUMBERS = 2**20


def stream(seed: Seed, purpose: int, population: int, t: int = 0) -> np.random.Generator:
    """The same arguments give the same draws, which is how strategies share random numbers."""
    key = *seed[1:], purpose, population, t
    return np.random.default_rng(np.random.SeedSequence(seed[0], spawn_key=key))


def pure(strategy: Network) -> Mixture:
    """The mixture that plays nothing else."""
    return Mixture([strategy], np.ones(1))


def systematic_sample(weights: Floats, players: int, offset: float) -> list[slice]:
    """The players of each strategy: its weight's share, rounded by an `offset` in [0, 1)."""
    quantiles = (np.arange(players) + offset) / players
    edges = [0, *np.searchsorted(quantiles, np.cumsum(weights)[:-1]).tolist(), players]
    return [slice(*pair) for pair in pairwise(edges)]


def stratified_start(rules: ParticleRules, population: int, players: int, seed: Seed) -> Floats:
    """(players, d): one from each cell of a far larger sample, which leaves little noise.

    Each cell holds the same number, and comes of halving along the coordinates in turn.
    """
    rng, each = (
        stream(seed, START, population),
        min(max(_POOL_NUMBERS // (players * rules.dim), 1), 32),
    )
    pool = rules.start(players * each, rng, population)
    cells, axis = np.zeros(len(pool), dtype=int), 0
    first, count = np.zeros(players, dtype=int), np.full(players, players)  # of each player's cell
    while each > 1 and count.max() > 1:
        pool = pool[np.lexsort((pool[:, axis % rules.dim], cells))]
        is_upper = np.arange(players) >= first + count // 2
        first, count = (
            first + is_upper * (count // 2),
            np.where(is_upper, count - count // 2, count // 2),
        )
        cells, axis = first.repeat(each), axis + 1
    return pool[rng.permutation(np.arange(players) * each + rng.integers(each, size=players))]


class Players:
    """Some players of one population, each of whom follows one strategy of a mixture.

    Attributes:
        states: (n, d).
        actions: those chosen in these states; None until `act` is called.
    """

    def __init__(
        self,
        rules: ParticleRules,
        mixture: Mixture,
        population: int,
        players: int,
        seed: Seed,
        states: Floats | None = None,
    ) -> None:
        """They start in `states`, or else are drawn."""
        self._rules, self._population, self._seed = rules, population, seed
        rng = stream(seed, SHARE, population)
        groups = systematic_sample(mixture.weights, players, rng.random())
        # Shuffled, in case `start` lays its players out in some order.
        order = rng.permutation(players) if len(groups) > 1 else None
        self._groups = [
            (strategy, group if order is None else order[group])
            for strategy, group in zip(mixture.strategies, groups, strict=True)
            if group.stop > group.start
        ]
        if states is None:
            states = rules.sample_start(players, stream(seed, START, population), population)
        self.states = states
        self.actions: Any = None

    def act(self, t: int) -> NDArray[Any]:
        """Choose everyone's actions."""
        rules, rng = self._rules, stream(self._seed, ACT, self._population, t)
        shape = len(self.states), *rules.action_shape
        actions = np.empty(shape, dtype=int if rules.is_discrete else float)
        for strategy, group in self._groups:
            actions[group] = strategy.act(rules, t, self.states[group], self._population, rng)
        self.actions = actions
        return actions

    def rewards(self, t: int, summary: Any) -> Floats:
        """(n,): what the chosen actions pay, undiscounted."""
        return self._rules.reward(t, self.states, self.actions, summary, self._population)

    def move(self, t: int, summary: Any) -> Floats:
        """Take the chosen actions, and return the new states."""
        rng = stream(self._seed, MOVE, self._population, t)
        self.states = self._rules.move(t, self.states, self.actions, summary, rng, self._population)
        self.actions = None
        return self.states

    def final_rewards(self, crowd: Crowd) -> Floats:
        """(n,), undiscounted."""
        return self._rules.final_reward(self.states, crowd, self._population)


def crowd_of(groups: Sequence[Sequence[Players]]) -> Crowd:
    """The equally weighted crowd of each population's groups, with any actions that they chose."""
    states = [np.concatenate([group.states for group in own]) for own in groups]
    have_acted = groups[0][0].actions is not None
    actions = [np.concatenate([group.actions for group in own]) for own in groups if have_acted]
    return Crowd(states, actions, [np.full(len(own), 1 / len(own)) for own in states])


def play(rules: ParticleRules, mixtures: Sequence[Mixture], players: int, seed: Seed) -> Rollout:
    """`players` of each population, who are themselves the crowd."""
    require_memory(players * rules.player_bytes(episodes=True), f"{players:,} players")
    everyone = [Players(rules, mixture, i, players, seed) for i, mixture in enumerate(mixtures)]
    shape = rules.n_populations, rules.horizon, players
    played = Rollout(
        np.empty((shape[0], shape[1] + 1, players, rules.dim)),
        np.empty((*shape, *rules.action_shape), dtype=int if rules.is_discrete else float),
        np.empty(shape),
    )
    played.states[:, 0] = [own.states for own in everyone]
    for t in range(rules.horizon):
        played.actions[:, t] = [own.act(t) for own in everyone]
        summary = rules.summary(t, played.crowd(t))
        for i, own in enumerate(everyone):
            played.rewards[i, t] = own.rewards(t, summary)
            played.states[i, t + 1] = own.move(t, summary)
    last = played.crowd(rules.horizon)
    for i, own in enumerate(everyone):
        played.rewards[i, -1] += rules.discount * own.final_rewards(last)
    return played


class FrozenParticleGame:
    """A crowd that no longer reacts: its summary at each time, worked out once."""

    def __init__(self, rules: ParticleRules, played: Rollout) -> None:
        self.rules, self.played = rules, played
        self.summaries = [rules.summary(t, played.crowd(t)) for t in range(rules.horizon)]
        self.last: Crowd = played.crowd(rules.horizon)

    def reward(
        self, t: int, states: Floats, actions: NDArray[Any], after: Floats, population: int
    ) -> Floats:
        """(n,). The last step adds the discounted final reward of the states `after` it."""
        rules = self.rules
        rewards = rules.reward(t, states, actions, self.summaries[t], population)
        if t == rules.horizon - 1:
            return rewards + rules.discount * rules.final_reward(after, self.last, population)
        return rewards.copy()

    def value(self, mixture: Mixture, population: int, players: int, seed: Seed) -> float:
        """The mean return of further players, whom the crowd does not feel."""
        own, total = Players(self.rules, mixture, population, players, seed), 0.0
        for t in range(self.rules.horizon):
            states, actions = own.states, own.act(t)
            after = own.move(t, self.summaries[t])
            with np.errstate(over="ignore", invalid="ignore"):
                total += (
                    self.rules.discounts[t]
                    * self.reward(t, states, actions, after, population).mean()
                )
        if not np.isfinite(total):
            raise overflow()
        return float(total)


def checked_rollout(rules: ParticleRules, given: object) -> Rollout:
    """A checked copy of a mean field; for None, that of acting uniformly."""
    if given is None:
        return play(rules, [pure(Network([]))] * rules.n_populations, 10_000, (0,))
    if not isinstance(given, Rollout):
        raise InputError(
            "a particle game's mean field is a result's `mean_field`, or comes from egta.rollout; "
            f"not {type(given).__name__}"
        )
    states, rewards = (
        floats(array, "the mean field").copy() for array in (given.states, given.rewards)
    )
    shape = rules.n_populations, rules.horizon, rewards.shape[-1]
    wanted = (shape[0], shape[1] + 1, shape[2], rules.dim), (*shape, *rules.action_shape), shape
    if (found := (states.shape, np.shape(given.actions), rewards.shape)) != wanted:
        raise InputError(f"the mean field's arrays have the shapes {found}; expected {wanted}")
    if not all(np.isfinite(array).all() for array in (states, given.actions, rewards)):
        raise InputError("the mean field has a NaN or infinity")
    return Rollout(
        states, np.array(given.actions, dtype=int if rules.is_discrete else float), rewards
    )
