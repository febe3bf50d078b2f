"""What one of n players gains by deviating, in sampled episodes.

Both estimators are unbiased. Everyone else plays `policy`, and the deviating player, who belongs
to population `i`, tries each of the `strategies` on each of the `seeds`. The result is an array
(episode, strategy) of its gains over the first strategy, for all strategies but the first.
"""

from collections.abc import Callable, Iterable

import numpy as np

from egta.empirical.strategy import Table, expand
from mfg_envs.inputs.checks import Floats, Ints
from mfg_envs.tabular.chains import dense
from mfg_envs.tabular.forward import follow
from mfg_envs.tabular.frozen import FrozenGame
from mfg_envs.tabular.rules import CheckedGame
from oracles.exact import action_values


def _local_gains(
    frozen: FrozenGame,
    policy: Floats,
    players: int,
    i: int,
    strategies: list[Table],
    seeds: Iterable[list[int]],
) -> Floats:
    """For games where players move independently, and rewards depend on their own cell alone.

    This is conditional Monte Carlo. An episode draws the other players' cells at each time, and
    the expectation over the deviating player's cell is exact.
    """
    rules = frozen.rules
    assert rules.parts is not None
    visits = []
    exact = []  # the part of each return that does not depend on the other players
    for strategy in strategies:
        table = expand(strategy, rules.n_actions)
        states, occupancy = follow(rules.initial[i], frozen.kernels[i], table)
        visits.append((states[:-1] * rules.discounts[:-1, None]).ravel())
        acting = rules.discounts[:-1] @ occupancy.sum(axis=1) @ rules.parts.by_action
        exact.append(acting + rules.discounts[-1] * states[-1] @ frozen.final[i])
    extra_visits = np.array(visits[1:]) - visits[0]
    shares = frozen.mean_field.states[:, :-1]
    shares = shares / shares.sum(axis=-1, keepdims=True)
    others = _others(rules, players, i)[:, None]
    gains = []
    for seed in seeds:
        counts = np.random.default_rng(seed).multinomial(others, shares)
        counts[i] += 1  # in whichever cell the player is, it counts itself
        gains.append(extra_visits @ rules.parts.by_state(counts / players)[i].ravel())
    return np.array(gains) + (np.array(exact[1:]) - exact[0])


def _simulated_gains(
    frozen: FrozenGame,
    policy: Floats,
    players: int,
    i: int,
    strategies: list[Table],
    seeds: Iterable[list[int]],
) -> Floats:
    """For any game. An episode is simulated once for each strategy, with common random numbers.

    The mean field game's value function is a control variate: a return is estimated as the
    strategy's value there plus the discounted sum of its TD errors among finitely many players.
    That has the mean of the plain sum of rewards, and its variance vanishes as `players` grows.
    """
    rules = frozen.rules

    def episode_return(table: Floats, q: Floats, seed: list[int]) -> float:
        values = np.vstack([(table * q).sum(axis=-1), frozen.final[i]])  # (T+1, X)
        others_rng = np.random.default_rng([*seed, 1])
        player_rng = np.random.default_rng([*seed, 2])
        counts = others_rng.multinomial(_others(rules, players, i), rules.initial)  # (N, X)
        state = _draw(player_rng, rules.initial[i])
        total = rules.initial[i] @ values[0]
        for t in range(rules.horizon):
            acting = others_rng.multinomial(counts, policy[:, t])  # (N, X, A)
            action = _draw(player_rng, table[t, state])
            crowd = acting / players
            crowd[i, state, action] += 1 / players
            kernels = rules.kernels_at(t, crowd)
            transition = dense(kernels[i].matrix[[action * rules.n_states + state]])[0]
            reward = rules.rewards_at(t, crowd)[i, state, action]
            td_error = reward + rules.discount * (transition @ values[t + 1]) - q[t, state, action]
            total += rules.discounts[t] * td_error
            state = _draw(player_rng, transition)
            for j, kernel in enumerate(kernels):
                movers = acting[j].T.ravel()
                rows = np.flatnonzero(movers)
                arrivals = others_rng.multinomial(movers[rows], dense(kernel.matrix[rows]))
                counts[j] = arrivals.sum(axis=0)
        counts[i, state] += 1
        td_error = rules.final_rewards(counts / players)[i, state] - values[-1, state]
        return float(total + rules.discounts[-1] * td_error)

    tables = [expand(strategy, rules.n_actions) for strategy in strategies]
    with_values = [(table, action_values(frozen, i, table)) for table in tables]
    returns = np.array([[episode_return(*pair, seed) for pair in with_values] for seed in seeds])
    return returns[:, 1:] - returns[:, :1]


def gain_estimator(rules: CheckedGame) -> Callable[..., Floats]:
    """The quickest estimator that is valid for the game."""
    is_local = rules.parts and rules.parts.is_local and not rules.final_reward_reads_crowd
    return _local_gains if is_local and rules.fixed_kernels else _simulated_gains


def _others(rules: CheckedGame, players: int, i: int) -> Ints:
    """(N,): the number of players besides the deviating one."""
    return players - (np.arange(rules.n_populations) == i)


def _draw(rng: np.random.Generator, probabilities: Floats) -> int:
    cumulative = probabilities.cumsum()
    return int(cumulative.searchsorted(rng.random() * cumulative[-1], side="right"))
