"""Playing mixtures of strategies in a particle game: as the mean field, or against a frozen one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfg_envs.engine import Group, discounted_returns, record_episodes, systematic_sample
from mfg_envs.inputs.checks import Floats, InputError, floats
from mfg_envs.inputs.limits import require_memory
from mfg_envs.particles.crowd import Crowd, Rollout
from mfg_envs.particles.network import Mixture, Network, Strategy
from mfg_envs.particles.rules import CheckedParticleGame

Seed = tuple[int, ...]
START, ACT, MOVE, ASSIGN, SHOCK = range(1, 6)  # what a random stream is for
_STRATA_NUMBERS = 2**20  # the most that are drawn to make a stratified sample from


def stream(seed: Seed, purpose: int, population: int, t: int = 0) -> np.random.Generator:
    """The same arguments give the same draws, so that strategies have common random numbers."""
    key = *seed[1:], purpose, population, t
    return np.random.default_rng(np.random.SeedSequence(seed[0], spawn_key=key))


def pure(strategy: Strategy) -> Mixture:
    """The mixture that plays nothing else."""
    return Mixture([strategy], np.ones(1))


def stratified_start(
    rules: CheckedParticleGame, population: int, players: int, seed: Seed
) -> Floats:
    """A stratified sample of initial states, (players, d).

    A far larger sample is cut into `players` strata of equal size, as a k-d tree would cut it: at
    the median of each coordinate in turn. One state is drawn from each stratum.
    """
    rng = stream(seed, START, population)
    stratum_size = min(max(_STRATA_NUMBERS // (players * rules.dim), 1), 32)
    sample = rules.start(players * stratum_size, rng, population)
    # For each stratum: the first stratum of the tree node that holds it, and that node's size.
    first = np.zeros(players, dtype=int)
    count = np.full(players, players)
    axis = 0
    while stratum_size > 1 and count.max() > 1:
        sample = sample[np.lexsort((sample[:, axis % rules.dim], first.repeat(stratum_size)))]
        half = count // 2
        is_upper = np.arange(players) >= first + half
        first = first + is_upper * half
        count = np.where(is_upper, count - half, half)
        axis += 1
    chosen = np.arange(players) * stratum_size + rng.integers(stratum_size, size=players)
    return sample[rng.permutation(chosen)]


class Players:
    """A group for the rollout engine. Each player follows one strategy of a mixture.

    They start in `states`, or else are drawn from the game's `start`.

    Attributes:
        assignment: the players of each strategy that has any, by its index.
    """

    def __init__(
        self,
        rules: CheckedParticleGame,
        mixture: Mixture,
        population: int,
        players: int,
        seed: Seed,
        states: Floats | None = None,
    ) -> None:
        self._rules = rules
        self._population = population
        self._seed = seed
        rng = stream(seed, ASSIGN, population)
        shares = systematic_sample(mixture.weights, players, rng.random())
        # Shuffled, in case `start` lays its players out in some order.
        order = rng.permutation(players) if len(shares) > 1 else None
        self._strategies = mixture.strategies
        self.assignment = {
            k: share if order is None else order[share]
            for k, share in enumerate(shares)
            if share.stop > share.start
        }
        if states is None:
            states = rules.sample_start(players, stream(seed, START, population), population)
        self.states = states
        self.actions: Any = None

    def act(self, t: int) -> None:
        rules = self._rules
        rng = stream(self._seed, ACT, self._population, t)
        self.actions = np.empty((len(self.states), *rules.action_shape), rules.action_type)
        for k, own in self.assignment.items():
            self.actions[own] = self._strategies[k].act(
                rules, t, self.states[own], self._population, rng
            )

    def rewards(self, t: int, summary: Any) -> Floats:
        return self._rules.reward(t, self.states, self.actions, summary, self._population)

    def move(self, t: int, summary: Any) -> None:
        rng = stream(self._seed, MOVE, self._population, t)
        self.states = self._rules.move(t, self.states, self.actions, summary, rng, self._population)
        self.actions = None


def crowd_of(groups: Sequence[Sequence[Group]], weights: Sequence[Floats] | None = None) -> Crowd:
    """The crowd that each population's groups make now. By default its players weigh the same."""
    states = [_joined([group.states for group in own]) for own in groups]
    have_acted = groups[0][0].actions is not None
    actions = [_joined([group.actions for group in own]) for own in groups if have_acted]
    return Crowd(states, actions, weights or [np.full(len(own), 1 / len(own)) for own in states])


def _joined(arrays: list[NDArray[Any]]) -> NDArray[Any]:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def play(
    rules: CheckedParticleGame, mixtures: Sequence[Mixture], players: int, seed: Seed
) -> Rollout:
    """Roll out `players` of each population, who are themselves the mean field."""
    require_memory(rules.rollout_bytes(players), f"a rollout of {players:,} players")
    groups = [Players(rules, mixture, i, players, seed) for i, mixture in enumerate(mixtures)]

    def summarise(t: int) -> Any:
        return rules.summary(t, crowd_of([[group] for group in groups]))

    return Rollout(*record_episodes(rules.horizon, rules.discount, groups, summarise))


def step_against(
    rules: CheckedParticleGame,
    t: int,
    states: Floats,
    actions: Any,
    summary: Any,
    last_crowd: Any,
    population: int,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """The next states and the rewards. The last step adds the final reward, given `last_crowd`."""
    after = rules.move(t, states, actions, summary, rng, population)
    rewards = rules.reward(t, states, actions, summary, population).copy()
    if t + 1 == rules.horizon:
        rewards += rules.discount * rules.reward(t + 1, after, None, last_crowd, population)
    return after, rewards


class FrozenParticleGame:
    """The game against a mean field that no longer reacts: a Markov decision process.

    Its states are the rows that a strategy acts on. Without common noise, they are the game's own.

    Attributes:
        played: players of the mean field, in those states.
        summaries: that of the mean field at each time from 0 to T.
    """

    @classmethod
    def checked(cls, rules: Any, mean_field: object) -> "FrozenParticleGame":
        """Freeze a copy of a user's `mean_field`. None stands for that of the uniform policy."""
        return cls(rules, checked_rollout(rules, mean_field))

    def __init__(self, rules: CheckedParticleGame, played: Rollout) -> None:
        self.rules = rules
        self.played = played
        self.summaries = [rules.summary(t, played.crowd(t)) for t in range(rules.horizon + 1)]

    def start(self, players: int, rng: np.random.Generator, population: int) -> Floats:
        """Initial states, drawn independently."""
        return self.rules.sample_start(players, rng, population)

    def signal_noise(self, t: int) -> Floats:
        """(j,): how much each signal differs between two crowds of a few hundred players."""
        return np.zeros(0)

    def move(
        self, t: int, states: Floats, actions: Any, population: int, rng: np.random.Generator
    ) -> Floats:
        """The next states."""
        return self.rules.move(t, states, actions, self.summaries[t], rng, population)

    def step(
        self, t: int, states: Floats, actions: Any, population: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """The next states and the rewards. The last step's include the discounted final reward."""
        return step_against(
            self.rules, t, states, actions, self.summaries[t], self.summaries[-1], population, rng
        )

    def value(self, mixture: Mixture, population: int, players: int, seed: Seed) -> float:
        """The mean return of further players, who are no part of the mean field."""
        group = Players(self.rules, mixture, population, players, seed)
        return float(
            discounted_returns(self.rules.discounts, [group], self.summaries.__getitem__).mean()
        )


def checked_rollout(rules: CheckedParticleGame, given: object) -> Rollout:
    """A checked copy of a mean field. For None, that of the uniform policy."""
    if given is None:
        return play(rules, [pure(Network([]))] * rules.n_populations, 10_000, (0,))
    if getattr(given, "shocks", None) is not None:
        raise InputError("this mean field has common noise, and the game has no shock")
    if not isinstance(given, Rollout):
        raise InputError(
            "a particle game's mean field is a result's `mean_field`, or comes from egta.rollout; "
            f"not {type(given).__name__}"
        )
    arrays = [floats(a, "the mean field") for a in (given.states, given.actions, given.rewards)]
    steps = rules.n_populations, rules.horizon, arrays[2].shape[-1]
    expected = (steps[0], steps[1] + 1, steps[2], rules.dim), (*steps, *rules.action_shape), steps
    if (found := tuple(array.shape for array in arrays)) != expected:
        raise InputError(
            f"the game has other populations, spaces or horizon {rules.horizon} than the mean "
            f"field, whose arrays have the shapes {found}; expected {expected}"
        )
    if not all(np.isfinite(array).all() for array in arrays):
        raise InputError("the mean field has a NaN or infinity")
    if rules.is_discrete and not ((arrays[1] >= 0) & (arrays[1] < rules.choices)).all():
        raise InputError(f"the mean field has actions outside {rules.game.action_space}")
    return Rollout(arrays[0].copy(), arrays[1].astype(rules.action_type), arrays[2].copy())
