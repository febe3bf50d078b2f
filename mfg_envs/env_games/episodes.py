"""Recorded episodes of an `EnvGame`, and what they pay under any weights.

Unless the game has a `before_step`, an episode does not depend on the mean field. It is then played
once, and only its rewards are computed again.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from mfg_envs.env_games.rules import CheckedEnvGame
from mfg_envs.inputs.checks import Floats
from mfg_envs.particles.crowd import Crowd, RemainingCrowd, Rollout
from mfg_envs.particles.spaces import Spaces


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


def crowd_of(episodes: Sequence[Episodes], weights: Sequence[Floats], t: int) -> Crowd:
    """Return the crowd at a time before the horizon. Each population's players have `weights`."""
    features = [part.features[t] for part in episodes]
    actions = [part.actions[t] for part in episodes]
    playing = [part.playing[t] * shares for part, shares in zip(episodes, weights, strict=True)]
    return RemainingCrowd(features, actions, playing)


def rewards_of(
    rules: CheckedEnvGame, episodes: Sequence[Episodes], weights: Sequence[Floats]
) -> list[Floats]:
    """Return each population's rewards (T, n), if these weighted players are the mean field."""
    crowd = lru_cache(1)(partial(crowd_of, episodes, weights))
    rewards = [np.zeros_like(part.env_rewards) for part in episodes]
    for t in range(rules.horizon):
        for i, part in enumerate(episodes):
            rows = part.playing[t]
            step = part.features[t, rows], part.actions[t, rows], part.env_rewards[t, rows]
            rewards[i][t, rows] = rules.reward(t, *step, crowd, i)
    return rewards


def returns_of(
    rules: CheckedEnvGame, episodes: Sequence[Episodes], weights: Sequence[Floats]
) -> list[Floats]:
    """Return the discounted sums of `rewards_of`, (n,) for each population."""
    return [rules.discounts[:-1] @ rewards for rewards in rewards_of(rules, episodes, weights)]


def as_rollout(rules: CheckedEnvGame, episodes: Sequence[Episodes]) -> Rollout:
    """Return equally weighted players as a mean field. All populations must have as many."""
    players = episodes[0].playing.shape[1]
    rewards = np.array(rewards_of(rules, episodes, [np.full(players, 1 / players)] * len(episodes)))
    playing = np.array([part.playing for part in episodes])
    features = [part.features for part in episodes]
    actions = [part.actions for part in episodes]
    if len({(f.shape, a.shape, a.dtype) for f, a in zip(features, actions, strict=True)}) == 1:
        return Rollout(np.array(features), np.array(actions), rewards, playing=playing)
    sizes = [
        (f.shape[-1], a[0, 0].size * (a.ndim > 2), a.dtype.kind == "i")
        for f, a in zip(features, actions, strict=True)
    ]
    return Rollout(
        _padded(features), _padded(actions), rewards, playing=playing, sizes=np.array(sizes)
    )


def _padded(arrays: list[np.ndarray]) -> Floats:
    """Stack arrays (times, n, ...), with zeros where a population has fewer numbers."""
    flat = [array.reshape(*array.shape[:2], -1) for array in arrays]
    stacked = np.zeros((len(flat), *flat[0].shape[:2], max(array.shape[2] for array in flat)))
    for place, array in zip(stacked, flat, strict=True):
        place[..., : array.shape[2]] = array
    return stacked
