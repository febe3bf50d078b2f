"""Small tabular games, and their values by brute force."""

import functools
import itertools
import math
from collections import defaultdict

import numpy as np

import mfg_envs
from tests.support.helpers import dense


class Copy(mfg_envs.Game):
    """A built-in game through the public interface alone."""

    def __init__(self, inner):
        super().__init__(horizon=inner.horizon, initial=inner.initial, n_actions=inner.n_actions)
        self.inner = inner

    def reward(self, t, crowd, population):
        return self.inner.reward(t, crowd, population)

    def transition(self, t, crowd, population):
        return self.inner.transition(t, crowd, population)


class Queues(mfg_envs.Game):
    """One choice among queues that pay appeal - log(share): the equilibrium is softmax(appeal)."""

    appeal = np.array([0.0, 0.5, 1.0, 2.0])

    def __init__(self, scale=1.0):
        super().__init__(horizon=1, initial=[1], n_actions=4)
        self.scale = scale

    def reward(self, t, crowd, population):
        return self.scale * (self.appeal - np.log(crowd[0] + 1e-25))

    def transition(self, t, crowd, population):
        return np.ones((1, 4, 1))


def met(game, players, population, t, places):
    """The rewards and moves among players at `places`, which are the same whatever the plan."""
    crowd = np.zeros((game.n_populations, game.n_states, game.n_actions))
    np.add.at(crowd, tuple(zip(*places, strict=True)), 1 / players)
    tables = [dense(game, t, crowd, i) for i in range(game.n_populations)]
    return game.reward(t, crowd, population), tables


def enumerated_values(game, policy, players, population, plans, discount=1, final=None):
    """The exact value of each of `plans` for one player, over every joint state and action."""
    meet = functools.cache(functools.partial(met, game, players, population))
    return [
        enumerated_value(game, policy, players, population, own, discount, final, meet)
        for own in plans
    ]


def enumerated_value(game, policy, players, population, own, discount, final, meet):
    everyone = [i for i in range(game.n_populations) for _ in range(players)]
    me, total = everyone.index(population), 0.0
    plans = [own if k == me else policy[i] for k, i in enumerate(everyone)]

    def joint(distributions):
        for outcome in itertools.product(*(np.flatnonzero(d) for d in distributions)):
            yield outcome, math.prod(d[x] for d, x in zip(distributions, outcome, strict=True))

    chances = dict(joint(game.initial[everyone]))
    for t in range(game.horizon):
        following = defaultdict(float)
        for states, p in chances.items():
            for actions, q in joint([plan[t, x] for plan, x in zip(plans, states, strict=True)]):
                places = tuple(sorted(zip(everyone, states, actions, strict=True)))
                rewards, tables = meet(t, places)
                total += discount**t * p * q * rewards[states[me], actions[me]]
                if t == game.horizon - 1 and not final:
                    continue
                moves = zip(everyone, states, actions, strict=True)
                for reached, r in joint([tables[i][x, a] for i, x, a in moves]):
                    following[reached] += p * q * r
        chances = following
    for states, p in chances.items() if final else ():
        crowd = np.zeros((game.n_populations, game.n_states))
        np.add.at(crowd, (everyone, states), 1 / players)
        total += discount**game.horizon * p * final(crowd, population)[states[me]]
    return total
