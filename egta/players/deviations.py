"""What one of n players gains by switching strategy, one sampled episode at a time."""

from typing import Any, Protocol

import numpy as np
from scipy import sparse

from egta.empirical.strategy import Strategy, expand
from mfg_envs.inputs.checks import Floats, Ints
from mfg_envs.tabular.forward import follow
from mfg_envs.tabular.frozen import FrozenGame
from mfg_envs.tabular.grid_game import GridGame
from oracles.exact import action_values


class Deviations(Protocol):
    """Unbiased samples of the gain from each of some candidate strategies."""

    def gains(self, seed: list[int]) -> Floats:
        """(candidate,): the gains in one episode."""
        ...


def _others(frozen: FrozenGame, players: int, population: int) -> Ints:
    """(N,): how many players there are beside the one who switches."""
    return players - (np.arange(frozen.game.n_populations) == population)


class LocalDeviations:
    """For the built-in games, where players move independently and feel only their own cell.

    An episode draws the other players' cells at each time. The one who switches is averaged over
    exactly: wherever it may be, it adds itself to the count.
    """

    def __init__(
        self,
        frozen: FrozenGame,
        policy: Floats,
        players: int,
        population: int,
        candidates: list[Strategy],
    ) -> None:
        assert isinstance(frozen.game, GridGame)
        game = self._game = frozen.game
        self._players, self._population = players, population
        self._others = _others(frozen, players, population)[:, None]
        crowd = frozen.mean_field.states[:, :-1]
        self._crowd = crowd / crowd.sum(axis=-1, keepdims=True)
        visits, costs = [], []
        for strategy in (policy[population], *candidates):
            own = expand(strategy, game.n_actions)
            states, occupancy = follow(game.initial[population], frozen.kernels[population], own)
            visits.append(states[:-1].ravel())
            costs.append(occupancy.sum(axis=(0, 1)) @ game._action_rewards)
        self._visits, self._costs = np.array(visits[1:]) - visits[0], np.array(costs[1:]) - costs[0]

    def gains(self, seed: list[int]) -> Floats:
        counts = np.random.default_rng(seed).multinomial(self._others, self._crowd)
        counts[self._population] += 1
        rewards = self._game._state_rewards(counts / self._players)[self._population]
        gains: Floats = self._visits @ rewards.ravel() + self._costs
        return gains


class PlayedDeviations:
    """For any game. Each episode is played through once for each strategy, on the same seed.

    A strategy's return is its mean-field value plus, at each step, the amount by which the finite
    crowd changes the reward and the outlook. That has the same mean as the plain sum of rewards,
    and its noise vanishes as the crowd grows.
    """

    def __init__(
        self,
        frozen: FrozenGame,
        policy: Floats,
        players: int,
        population: int,
        candidates: list[Strategy],
    ) -> None:
        self._game, self._policy = frozen.game, policy
        self._players, self._population = players, population
        self._others = _others(frozen, players, population)
        tables = [expand(s, self._game.n_actions) for s in (policy[population], *candidates)]
        self._plans = [(own, action_values(frozen, population, own)) for own in tables]

    def gains(self, seed: list[int]) -> Floats:
        returns = np.array([self._play(own, q, seed) for own, q in self._plans])
        gains: Floats = returns[1:] - returns[0]
        return gains

    def _play(self, own: Floats, q: Floats, seed: list[int]) -> float:
        game, i, size = self._game, self._population, self._game.n_states
        values = np.vstack([(own * q).sum(axis=-1), np.zeros(size)])  # (T+1, X)
        crowd_rng, own_rng = (np.random.default_rng([*seed, stream]) for stream in (1, 2))
        counts = crowd_rng.multinomial(self._others, game.initial)  # (N, X)
        state, total = _draw(own_rng, game.initial[i]), game.initial[i] @ values[0]
        for t in range(game.horizon):
            acting = crowd_rng.multinomial(counts, self._policy[:, t])  # (N, X, A)
            action = _draw(own_rng, own[t, state])
            crowd = acting / self._players
            crowd[i, state, action] += 1 / self._players
            kernels = game._mfg.kernels_at(t, crowd)
            outlook = _rows(kernels[i].matrix, np.array([action * size + state]))[0]
            reward = game._mfg.rewards_at(t, crowd)[i, state, action]
            total += reward + outlook @ values[t + 1] - q[t, state, action]
            state = _draw(own_rng, outlook)
            for j, kernel in enumerate(kernels):
                movers = acting[j].T.ravel()
                rows = np.flatnonzero(movers)
                counts[j] = crowd_rng.multinomial(movers[rows], _rows(kernel.matrix, rows)).sum(
                    axis=0
                )
        return float(total)


def _rows(matrix: Any, rows: Ints) -> Floats:
    dense: Floats = matrix[rows].toarray() if sparse.issparse(matrix) else matrix[rows]
    return dense


def _draw(rng: np.random.Generator, probabilities: Floats) -> int:
    running = probabilities.cumsum()
    return int(running.searchsorted(rng.random() * running[-1], side="right"))
