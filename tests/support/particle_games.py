"""Particle games and an oracle, written as a user would write them."""

import gymnasium
import numpy as np
from gymnasium import spaces

import mfg_envs
import oracles
from mfg_envs.core.policy import pure
from mfg_envs.core.scenarios import PlayerStates
from mfg_envs.kinds import read_game
from mfg_envs.particles.simulation import draw_shocks, play


class Ring(mfg_envs.ParticleGame):
    """The tabular 1-D beach bar, rewritten."""

    def __init__(self, size=50, horizon=20, **more):
        states, actions = spaces.Box(0, size - 1, (1,)), spaces.Discrete(3)
        super().__init__(horizon=horizon, state_space=states, action_space=actions, **more)
        self.size = size

    def start(self, players, rng, population):
        return rng.integers(self.size, size=(players, 1))

    def summary(self, t, crowd):
        return np.bincount(crowd.states[0][:, 0].astype(int), crowd.weights[0], self.size)

    def reward(self, t, states, actions, crowd, population):
        x = states[:, 0].astype(int)
        appeal = 1 - np.minimum(x, self.size - x) / (self.size // 2)
        return appeal - (actions != 1) / self.size - np.log(crowd[x] + 1e-25)

    def move(self, t, states, actions, crowd, rng, population):
        return (states + (actions - 1 + rng.integers(-1, 2, len(states)))[:, None]) % self.size


class Steer(mfg_envs.ParticleGame):
    """Two populations, two steps, any units. Each should steer to its own goal, against a drift."""

    def __init__(self, unit=1.0, coupled=False):
        super().__init__(
            horizon=2,
            state_space=spaces.Box(-np.inf, np.inf, (1,)),
            action_space=spaces.Box(unit, 5 * unit, (1,)),
            n_populations=2,
            discount=0.5,
            final_reward=self.at_the_end,
        )
        self.unit, self.coupled = unit, coupled

    def start(self, players, rng, population):
        return self.unit * rng.normal(10, 0.5, (players, 1))

    def reward(self, t, states, actions, crowd, population):
        assert self.unit <= actions.min() <= actions.max() <= 5 * self.unit
        return self.at_the_end(states, crowd, population)

    def at_the_end(self, states, crowd, population):
        gaps = states[:, 0] - self.unit * (9 + 2 * population) - 0.01 * crowd.mean(1 - population)
        return -(gaps**2)

    def move(self, t, states, actions, crowd, rng, population):
        pull = 0.01 * (crowd.mean(population) - states) if self.coupled else 0
        return states + actions - self.unit * rng.normal(3, 0.1, states.shape) + pull


class RandomSearch(oracles.Responder):
    """A user's oracle: the best of a few constant actions, tried in the batched env."""

    def respond(self, request):
        options = {
            "game": request.game,
            "mean_field": request.mean_field,
            "population": request.population,
        }
        envs = gymnasium.make_vec("mfg_envs/Game-v0", num_envs=400, **options)
        inputs = envs.reset(seed=request.seed)[0].shape[1]
        envs.action_space.seed(request.seed)
        actions = envs.action_space.sample()[:20].repeat(20, axis=0)
        returns = sum(envs.step(actions)[1] for _ in range(request.game.horizon))
        best = actions[20 * returns.reshape(20, 20).mean(axis=1).argmax()]
        layers = [(np.zeros((len(best), inputs)), best)]
        return oracles.Reply(oracles.Network(layers), env_steps=400 * request.game.horizon)


class Idle(oracles.Responder):
    """An oracle that learns nothing: it acts uniformly."""

    def respond(self, request):
        return oracles.Reply(oracles.Network([]))


class Walk(mfg_envs.ParticleGame):
    """Walk to the origin."""

    def start(self, players, rng, population):
        return rng.normal(0, 1, (players, *self.state_space.shape))

    def reward(self, t, states, actions, crowd, population):
        return -(states**2).sum(axis=1)

    def move(self, t, states, actions, crowd, rng, population):
        return states + actions + rng.normal(0, 0.05, states.shape)


def walk(dim=1, **changes):
    """A `Walk` with some of its methods or arguments replaced."""
    methods = {name: changes.pop(name) for name in list(changes) if hasattr(Walk, name)}
    usual = {
        "horizon": 3,
        "state_space": spaces.Box(-np.inf, np.inf, (dim,)),
        "action_space": spaces.Box(-1, 1, (dim,)),
    }
    game = Walk(**usual | changes)
    vars(game).update(methods)
    return game


class Lock(mfg_envs.ParticleGame):
    """A walk with two more choices, which pay 1 if both are right and cost 0.2 if just one is."""

    def __init__(self):
        actions = spaces.MultiDiscrete([3, 2, 2])
        super().__init__(horizon=3, state_space=spaces.Box(-5, 5, (1,)), action_space=actions)

    def start(self, players, rng, population):
        return rng.choice([-2.0, 2.0], (players, 1))

    def reward(self, t, states, actions, crowd, population):
        right = actions[:, 1:].sum(axis=1)
        return np.array([0, -0.2, 1])[right] - np.abs(states[:, 0])

    def move(self, t, states, actions, crowd, rng, population):
        return states + actions[:, :1] - 1


def played_by(game, mixtures, players, seed=0):
    checked = read_game(game)
    return play(checked, mixtures, players, (seed,), draw_shocks(checked, 1, (seed,)))[0]


def at_random(game, players):
    return played_by(game, [pure(oracles.Network([]))] * game.n_populations, players)


def actions_of(strategy, game, t, states, rng=None):
    return strategy.act(read_game(game), t, PlayerStates.of(states, np.zeros(0)), rng, None)[0]


def constant(action, inputs=5):
    return oracles.Network([(np.zeros((1, inputs)), [action])])


def sparse_goal(dim=1):
    """Only the end pays, and only far from where random play gets."""
    return walk(
        dim,
        horizon=10,
        start=lambda players, rng, _: rng.normal(0, 0.1, (players, dim)),
        reward=lambda t, states, *_: np.zeros(len(states)),
        move=lambda t, states, actions, *_: states + 0.2 * actions,
        final_reward=lambda states, *_: (states > 1).all(axis=1),
    )
