"""What one of n players gains by switching strategy, one sampled episode at a time."""

from typing import Any, Protocol

import numpy as np
from scipy import sparse

from egta.empirical.strategy import Strategy, expand
from mfg_envs.inputs.checks import Floats, Ints
from mfg_envs.tabular.forward import follow
from mfg_envs.tabular.frozen import FrozenGame
from mfg_envs.tabular.rules import Rules
from oracles.exact import action_values


class Deviations(Protocol):
    """Unbiased samples of the gain from each of some candidate strategies."""

    def gains(self, seed: list[int]) -> Floats:
        """(candidate,): the gains in one episode."""
        ...


def _others(frozen: FrozenGame, players: int, population: int) -> Ints:
    """(N,): how many players there are beside the one who switches."""
    return players - (np.arange(frozen.rules.n_populations) == population)


class LocalDeviations:
    """For games where players move independently and feel only their own cell.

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
        rules = frozen.rules
        assert rules.parts is not None
        self._parts = rules.parts
        self._players, self._population = players, population
        self._others = _others(frozen, players, population)[:, None]
        crowd = frozen.mean_field.states[:, :-1]
        self._crowd = crowd / crowd.sum(axis=-1, keepdims=True)
        visits, costs = [], []
        for strategy in (policy[population], *candidates):
            own = expand(strategy, rules.n_actions)
            states, occupancy = follow(rules.initial[population], frozen.kernels[population], own)
            visits.append((states[:-1] * rules.discounts[:-1, None]).ravel())
            acting = rules.discounts[:-1] @ occupancy.sum(axis=1) @ self._parts.by_action
            costs.append(acting + rules.discounts[-1] * states[-1] @ frozen.final[population])
        self._visits, self._costs = np.array(visits[1:]) - visits[0], np.array(costs[1:]) - costs[0]

    def gains(self, seed: list[int]) -> Floats:
        counts = np.random.default_rng(seed).multinomial(self._others, self._crowd)
        counts[self._population] += 1
        rewards = self._parts.by_state(counts / self._players)[self._population]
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
        self._rules, self._policy = frozen.rules, policy
        self._players, self._population = players, population
        self._others, self._final = _others(frozen, players, population), frozen.final[population]
        tables = [expand(s, self._rules.n_actions) for s in (policy[population], *candidates)]
        self._plans = [(own, action_values(frozen, population, own)) for own in tables]

    def gains(self, seed: list[int]) -> Floats:
        returns = np.array([self._play(own, q, seed) for own, q in self._plans])
        gains: Floats = returns[1:] - returns[0]
        return gains

    def _play(self, own: Floats, q: Floats, seed: list[int]) -> float:
        rules, i, size = self._rules, self._population, self._rules.n_states
        values = np.vstack([(own * q).sum(axis=-1), self._final])  # (T+1, X)
        crowd_rng, own_rng = (np.random.default_rng([*seed, stream]) for stream in (1, 2))
        counts = crowd_rng.multinomial(self._others, rules.initial)  # (N, X)
        state, total = _draw(own_rng, rules.initial[i]), rules.initial[i] @ values[0]
        for t in range(rules.horizon):
            acting = crowd_rng.multinomial(counts, self._policy[:, t])  # (N, X, A)
            action = _draw(own_rng, own[t, state])
            crowd = acting / self._players
            crowd[i, state, action] += 1 / self._players
            kernels = rules.kernels_at(t, crowd)
            outlook = _rows(kernels[i].matrix, np.array([action * size + state]))[0]
            reward = rules.rewards_at(t, crowd)[i, state, action]
            surprise = reward + rules.discount * (outlook @ values[t + 1]) - q[t, state, action]
            total += rules.discounts[t] * surprise
            state = _draw(own_rng, outlook)
            for j, kernel in enumerate(kernels):
                movers = acting[j].T.ravel()
                rows = np.flatnonzero(movers)
                counts[j] = crowd_rng.multinomial(movers[rows], _rows(kernel.matrix, rows)).sum(
                    axis=0
                )
        counts[i, state] += 1
        surprise = rules.final_rewards(counts / self._players)[i, state] - self._final[state]
        return float(total + rules.discounts[-1] * surprise)


def deviations_for(rules: Rules) -> type[LocalDeviations | PlayedDeviations]:
    """The quickest kind that is right for the game."""
    is_local = rules.parts and rules.parts.is_local and not rules.final_reward_reads_crowd
    return LocalDeviations if is_local and rules.fixed_kernels else PlayedDeviations


def _rows(matrix: Any, rows: Ints) -> Floats:
    dense: Floats = matrix[rows].toarray() if sparse.issparse(matrix) else matrix[rows]
    return dense


def _draw(rng: np.random.Generator, probabilities: Floats) -> int:
    running = probabilities.cumsum()
    return int(running.searchsorted(rng.random() * running[-1], side="right"))
