"""Playing an `EnvGame`: its checked form, its players, their episodes, and checks on them.

Unless the game has a `before_step`, an episode does not depend on the mean field. It is then played
once, and only its rewards are computed again when the players' weights change.
"""

import copy
import math
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Self, cast

import numpy as np

from mfg_envs.core.crowd import Crowd, RemainingCrowd, Rollout
from mfg_envs.core.engine import Draw, Seed, inverse_cdf, simulate, stream
from mfg_envs.core.policy import UNIFORM, Memory, Mixture, Strategy
from mfg_envs.core.spaces import Batch, Spaces, take
from mfg_envs.declared import declared, outcomes_by_scenario
from mfg_envs.env_games.copies import EnvCopies, Shard
from mfg_envs.env_games.game import EnvGame, Population
from mfg_envs.env_games.spaces import EnvSpaces
from mfg_envs.parallel import Pool, current_pool
from mfg_envs.particles.check import IGNORES_WEIGHTS, ignores_weights
from mfg_envs.validation import Floats, InputError, Ints, finite_horizon, floats, require_memory

Played = Sequence["Episodes"]  # those of each population
_CHUNK = 500  # players who need a copy at once, where the mean field does not change the dynamics
_CHECKED_PLAYERS = 16
_ROUNDING = 1e-5  # relative; a game may compute in float32


class CheckedEnvGame:
    """Makes the copies of the envs, and guards every call of the game's `reward`.

    Attributes:
        is_coupled: whether the mean field changes the dynamics.
        reads_crowd: whether it matters at all.
        dim: the most features of any population.
    """

    def __init__(self, game: EnvGame) -> None:
        self.definition = game
        self.horizon = finite_horizon(game.horizon)
        self.populations: list[Population] = declared(game, "populations")
        self.n_populations = len(self.populations)
        self.dim = max(population.dim for population in self.populations)
        self.discount: float = declared(game, "discount", 1.0)
        self.discounts: Floats = self.discount ** np.arange(self.horizon + 1.0)
        self._reward = declared(game, "reward")
        self._before_step = declared(game, "before_step")
        self.is_coupled = self._before_step is not None
        self.reads_crowd = self.is_coupled or self._reward is not None
        self._copies: dict[tuple[int, Pool], EnvCopies] = {}

    def __reduce__(self) -> tuple[type, tuple[EnvGame]]:
        return CheckedEnvGame, (self.definition,)  # without the copies

    def spaces_of(self, population: int) -> EnvSpaces:
        return self.populations[population].spaces

    def new_copies(self, population: int, keeps_infos: bool = False) -> EnvCopies:
        """Return copies of the population's env that nobody else uses."""
        shard = Shard(self.populations[population], population, self._before_step, keeps_infos)
        return EnvCopies(shard)

    def copies(self, population: int) -> EnvCopies:
        """Return the copies that all rollouts share, since an env may be slow to make."""
        key = population, current_pool()
        if key not in self._copies:
            self._copies[key] = self.new_copies(population)
        return self._copies[key]

    def close(self) -> None:
        """Close the copies that rollouts have used."""
        while self._copies:
            self._copies.popitem()[1].close()

    def entries(self, players: int) -> int:
        """Return the size of a rollout with this many `players` in each population."""
        actions = max(math.prod(population.spaces.action_shape) for population in self.populations)
        return self.n_populations * (self.horizon + 1) * players * (self.dim + actions + 1)

    def reward(
        self, t: int, step: Sequence[np.ndarray], crowd: Callable[[int], Crowd], population: int
    ) -> Floats:
        """Return what the features, actions and env rewards of a `step` earn in the `crowd`."""
        features, actions, rewards = step
        if self._reward is None or not len(rewards):
            return rewards
        what = f"reward at time {t}, population {population}"
        answer = self._reward(t, features, actions, rewards, crowd(t), population)
        if answer is None:
            raise InputError(f"{what} returns None; expected rewards of shape {rewards.shape}")
        paid = floats(answer, what)
        if paid.shape != rewards.shape:
            raise InputError(f"{what} has shape {paid.shape}; expected {rewards.shape}")
        if not np.isfinite(paid).all():
            is_empty = not all(map(len, crowd(t).weights))
            hint = ". Everyone in some population has finished, so its crowd is empty" * is_empty
            raise InputError(f"{what} gives NaN or infinity{hint}")
        return paid

    def rewards(self, episodes: Played, others: Played, weights: Sequence[Floats]) -> list[Floats]:
        """Return each population's rewards (T, n), against a crowd of `others` with `weights`."""
        crowd = lru_cache(1)(partial(crowd_of, others, weights))
        rewards = [np.zeros_like(part.env_rewards) for part in episodes]
        for t in range(self.horizon):
            for i, part in enumerate(episodes):
                rows = part.playing[t]
                rewards[i][t, rows] = self.reward(t, part.step_of(t, rows), crowd, i)
        return rewards

    def returns(self, episodes: Played, others: Played, weights: Sequence[Floats]) -> list[Floats]:
        """Return the discounted sums of `rewards`, (n,) for each population."""
        return [self.discounts[:-1] @ paid for paid in self.rewards(episodes, others, weights)]

    def as_rollout(self, episodes: Played) -> Rollout:
        """Return equally weighted players as a mean field. All populations must have as many."""
        players = episodes[0].playing.shape[1]
        weights = [np.full(players, 1 / players)] * len(episodes)
        rewards = np.array(self.rewards(episodes, episodes, weights))
        playing = np.array([part.playing for part in episodes])
        features = [part.features for part in episodes]
        actions = [part.actions for part in episodes]
        if len({(f.shape, a.shape, a.dtype) for f, a in zip(features, actions, strict=True)}) == 1:
            return Rollout(np.array(features), np.array(actions), rewards, playing=playing)
        sizes = [
            (f.shape[-1], a[0, 0].size * (a.ndim > 2), a.dtype.kind == "i")
            for f, a in zip(features, actions, strict=True)
        ]
        padded = _padded(features), _padded(actions)
        return Rollout(*padded, rewards, playing=playing, sizes=np.array(sizes))

    def outcomes(self, mean_field: Rollout) -> dict[str, Floats]:
        """Return each of the game's own outcomes, (1, T). A mean of nobody is NaN there."""
        crowds = [cast(RemainingCrowd, mean_field.crowd(t)) for t in range(self.horizon)]
        for crowd in crowds:
            crowd.mean_of_nobody = np.nan
        return outcomes_by_scenario([(declared(self.definition, "outcomes"), crowds)])


@dataclass(frozen=True, eq=False)
class Episodes:
    """The episodes of n players of one population. They hold no observations.

    Attributes:
        features: (T+1, n, d). A player who has finished keeps the last ones.
        actions: (T, n, ...).
        env_rewards: (T, n).
        playing: (T+1, n).
    """

    features: Floats
    actions: np.ndarray
    env_rewards: Floats
    playing: np.ndarray

    def __getitem__(self, players: np.ndarray | slice) -> "Episodes":
        return Episodes(*(array[:, players] for array in vars(self).values()))

    def step_of(self, t: int, rows: np.ndarray) -> tuple[Floats, np.ndarray, Floats]:
        """Return some players' features, actions and env rewards at one time."""
        return self.features[t, rows], self.actions[t, rows], self.env_rewards[t, rows]

    @classmethod
    def blank(cls, horizon: int, features: Floats, spaces: Spaces) -> "Episodes":
        """Return episodes in which nobody has played yet. All times have the `features` (n, d)."""
        players = len(features)
        return cls(
            np.tile(features, (horizon + 1, 1, 1)),
            np.zeros((horizon, players, *spaces.action_shape), spaces.action_type),
            np.zeros((horizon, players)),
            np.zeros((horizon + 1, players), dtype=bool),
        )

    @classmethod
    def joined(cls, parts: Sequence["Episodes"]) -> "Episodes":
        """Return the players of all `parts`, in a row."""
        return cls(*map(np.hstack, zip(*(vars(part).values() for part in parts), strict=True)))


class Recorder:
    """The features and actions of each player's current episode, and of the last `finished` one."""

    def __init__(self, blank: Episodes) -> None:
        self._current = blank
        self.finished = copy.deepcopy(blank)

    def add(
        self, rows: Ints, times: Ints, features: Floats, actions: np.ndarray, has_ended: np.ndarray
    ) -> None:
        """Record one step of the players in `rows`."""
        current = self._current
        current.features[times, rows] = features
        current.actions[times, rows] = actions
        current.playing[times, rows] = True
        ended = rows[has_ended]
        for name, array in vars(self.finished).items():
            array[:, ended] = getattr(current, name)[:, ended]
        current.playing[:, ended] = False


def crowd_of(episodes: Played, weights: Sequence[Floats], t: int) -> Crowd:
    """Return the crowd at a time before the horizon. Each population's players have `weights`."""
    features = [part.features[t] for part in episodes]
    actions = [part.actions[t] for part in episodes]
    playing = [part.playing[t] * shares for part, shares in zip(episodes, weights, strict=True)]
    return RemainingCrowd(features, actions, playing)


def _padded(arrays: list[np.ndarray]) -> Floats:
    """Stack arrays (times, n, ...), with zeros where a population has fewer numbers."""
    flat = [array.reshape(*array.shape[:2], -1) for array in arrays]
    stacked = np.zeros((len(flat), *flat[0].shape[:2], max(array.shape[2] for array in flat)))
    for place, array in zip(stacked, flat, strict=True):
        place[..., : array.shape[2]] = array
    return stacked


@dataclass(frozen=True)
class Assignment:
    """Who plays what, in one population."""

    strategies: list[Strategy]
    plays: Ints  # (n,), the index of each player's strategy
    seeds: Ints  # (n,), the seed of each player's env

    @classmethod
    def of(cls, mixtures: Sequence[Mixture], players: int, population: int, seed: Seed) -> Self:
        """Let each mixture be played by `players`, on the same seeds: common random numbers."""
        seeds = stream(seed, Draw.START, population).integers(2**31, size=players)
        rng = stream(seed, Draw.ASSIGN, population)
        quantiles = (rng.permutation(players) + rng.random()) / players  # systematic sampling
        strategies: list[Strategy] = []
        plays = []
        for mixture in mixtures:
            plays.append(len(strategies) + inverse_cdf(mixture.weights, quantiles))
            strategies += mixture.strategies
        return cls(strategies, np.concatenate(plays), np.tile(seeds, len(mixtures)))


class EnvPlayers:
    """A group for the rollout engine, which records its `episodes`."""

    def __init__(
        self, game: CheckedEnvGame, population: int, assignment: Assignment, seed: Seed
    ) -> None:
        self._game = game
        self._population = population
        self._assignment = assignment
        self._seed = seed
        self._spaces = spaces = game.spaces_of(population)
        self._copies = game.copies(population)
        self._memories: dict[int, Memory] = {}
        horizon = game.horizon
        players = len(assignment.seeds)
        spaces.require_room(players)
        first = self._copies.reset(np.arange(players), assignment.seeds)
        self._observations = first.observations
        self.episodes = Episodes.blank(horizon, first.features, spaces)
        self.episodes.playing[0] = True

    def observe(self, t: int, rows: np.ndarray) -> Batch:
        """Return what these players see now, which is at time `t`."""
        return self._spaces.with_time(take(self._observations, rows), t)

    def act(self, t: int, signals: None) -> None:
        playing = self.episodes.playing[t]
        plays = self._assignment.plays
        rng = stream(self._seed, Draw.ACT, self._population, t)
        for k in np.unique(plays[playing]).tolist():
            memory = self._memories.get(k)
            # A memory is of a whole batch, so it is kept up for those who have finished too.
            rows = np.flatnonzero((plays == k) & (playing | (memory is not None)))
            actions, self._memories[k] = self._assignment.strategies[k].act_on(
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
        goes_on = ~step.terminated & (~step.truncated | (t + 1 == self._game.horizon))
        episodes.playing[t + 1, rows] = goes_on
        episodes.features[t + 1, rows[goes_on]] = step.features[goes_on]
        for key, part in step.observations.items():
            self._observations[key][rows] = part


def play_alone(game: CheckedEnvGame, i: int, assignment: Assignment, seed: Seed) -> Episodes:
    """Play the assignment of population `i`, where the dynamics do not depend on the mean field."""
    parts = []
    for first in range(0, len(assignment.seeds), _CHUNK):
        chunk = slice(first, first + _CHUNK)
        some = Assignment(assignment.strategies, assignment.plays[chunk], assignment.seeds[chunk])
        group = EnvPlayers(game, i, some, (*seed, first))
        for _ in simulate(game.horizon, [group], lambda t: None):
            pass
        parts.append(group.episodes)
    return Episodes.joined(parts)


def play_assignments(
    game: CheckedEnvGame, assignments: Sequence[Assignment], weights: Sequence[Floats], seed: Seed
) -> list[Episodes]:
    """Play all populations at once, and return the episodes of each.

    Args:
        assignments: For each population, the strategies and env seeds of its n players.
        weights: For each population, the players' weights (n,) in the crowd of `before_step`.
        seed: The seed of the strategies' own random numbers.
    """
    if not game.is_coupled:
        return [play_alone(game, i, assignment, seed) for i, assignment in enumerate(assignments)]
    groups = [EnvPlayers(game, i, assignment, seed) for i, assignment in enumerate(assignments)]
    episodes = [group.episodes for group in groups]

    def summarise(t: int) -> Crowd | None:
        return crowd_of(episodes, weights, t) if t < game.horizon else None

    for _ in simulate(game.horizon, groups, summarise):
        pass
    return episodes


def play_mixtures(
    game: CheckedEnvGame, mixtures: Sequence[Mixture], players: int, seed: Seed
) -> Rollout:
    """Return the mean field that arises when each population plays its mixture.

    Args:
        mixtures: One for each of the N populations.
        players: The number n of each population's players. The rollout's states are (N, T+1, n, d).
        seed: The seed of their envs, of who plays which strategy, and of their actions.
    """
    require_memory(24 * game.entries(players), f"a rollout of {players:,} players")
    assignments = [Assignment.of([mixture], players, i, seed) for i, mixture in enumerate(mixtures)]
    weights = [np.full(players, 1 / players)] * len(assignments)
    return game.as_rollout(play_assignments(game, assignments, weights, seed))


def _few_episodes(game: CheckedEnvGame, strategies: Sequence[Strategy], others: int = 0) -> Played:
    """Play each population's strategy on a few fixed seeds, beside `others` who have no weight."""
    seeds = np.arange(_CHECKED_PLAYERS + others)
    plays = seeds // _CHECKED_PLAYERS
    assignments = [Assignment([strategy, UNIFORM], plays, seeds) for strategy in strategies]
    weights = [(plays == 0) / _CHECKED_PLAYERS] * len(strategies)
    return [part[plays == 0] for part in play_assignments(game, assignments, weights, (0,))]


def check_reset(game: CheckedEnvGame, strategies: Sequence[Strategy]) -> None:
    """Refuse envs that play otherwise when they are used than when new, or beside other copies."""
    for i in range(game.n_populations):
        game.copies(i).tell_all("watch")
    with closing(CheckedEnvGame(game.definition)) as fresh:
        in_used = _few_episodes(game, strategies)
        in_new = _few_episodes(fresh, strategies, 4)
    also = ", and let before_step set its attributes anew at every step" if game.is_coupled else ""
    for i, (used, new) in enumerate(zip(in_used, in_new, strict=True)):
        if not all(map(np.array_equal, vars(used).values(), vars(new).values())):
            raise InputError(
                f"in population {i}, a used env and a new one give different episodes for the same "
                "seed and actions. The env ignores its seed, keeps state between episodes, or "
                "shares state with its copies, as in a class attribute or a global. Draw from "
                f"self.np_random, and let reset build all that an episode changes{also}"
            )


def check_env_game(game: CheckedEnvGame, thorough: bool, players: int) -> None:
    """Test the envs, `before_step` and `reward` on a few episodes of the uniform policy."""
    for population in game.populations:
        population.spaces.require_room(min(players, _CHUNK))
    uniform = [UNIFORM] * game.n_populations
    episodes = _few_episodes(game, uniform)
    check_reset(game, uniform)
    played = game.as_rollout(episodes)
    game.outcomes(played)
    for i, part in enumerate(episodes):
        times = np.flatnonzero(part.playing[:-1].any(axis=1)).tolist()
        if game.is_coupled:
            game.copies(i).local.check_before_step(played.crowd(0))
            for t in {0, times[len(times) // 2]}:
                first_step = partial(game.copies(i).first_step, part.actions[0], t)
                if ignores_weights(played.crowd(t), first_step):
                    raise InputError(f"before_step at time {t}, population {i} {IGNORES_WEIGHTS}")
        for t in times if declared(game.definition, "reward") else ():
            _check_reward(game, played, part, t, i)


def _check_reward(game: CheckedEnvGame, played: Rollout, part: Episodes, t: int, i: int) -> None:
    def paid(rows: np.ndarray, crowd: Crowd) -> Floats:
        return game.reward(t, part.step_of(t, rows), lambda _: crowd, i)

    rows = np.flatnonzero(part.playing[t])
    errors = paid(rows[::-3], played.crowd(t)) - played.rewards[i, t, rows[::-3]]
    if (np.abs(errors) > _ROUNDING * np.abs(played.rewards[i, t]).max()).any():
        raise InputError(
            f"reward at time {t}, population {i} gives a player a result that depends on "
            "the other rows of its batch, or on chance. The batch is not the population: "
            "read that from crowd, as in crowd.mean(i) for features.mean()"
        )
    if ignores_weights(played.crowd(t), partial(paid, rows)):
        raise InputError(f"reward at time {t}, population {i} {IGNORES_WEIGHTS}")
