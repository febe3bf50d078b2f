"""Gymnasium envs with congestion, and their true regret, which no solver sees.

The toy-text envs are scored from their table `P`, and two control tasks by dynamic programming on a
fine grid with their known dynamics. In the others, the best deviation that is found has to serve.
"""

from collections.abc import Callable, Iterable
from typing import Any

import gymnasium
import numpy as np
from scipy.ndimage import map_coordinates

import egta
import mfg_envs
import oracles
from examples import pendulums
from mfg_envs.core.spaces import time_features
from oracles.deep.policy import action_scores

PLAYERS = 2000  # of the mean field against which a game without a table is scored
ENVS = {
    "lake 4x4": ("FrozenLake-v1", {}, 30, 0.1),
    "lake 8x8": ("FrozenLake8x8-v1", {"is_slippery": False}, 25, 0.1),
    "taxi": ("Taxi-v4", {}, 30, 10.0),
    "cliff": ("CliffWalking-v1", {}, 30, 1.0),
}


class TableGame:
    """An env in which a step costs `cost` times the share of all players in the same cell."""

    def __init__(self, name: str, horizon: int | None = None) -> None:
        env_id, options, usual_horizon, self.cost = ENVS[name]
        self.horizon = horizon or usual_horizon
        self.make_env = lambda: gymnasium.make(env_id, max_episode_steps=-1, **options)
        env = self.make_env().unwrapped
        self.initial = env.initial_state_distrib
        shape = env.observation_space.n, env.action_space.n
        self.cells = np.arange(shape[0]) // (20 if name == "taxi" else 1)
        self.rewards = np.zeros(shape)
        self.going_on = np.zeros((*shape, shape[0]))  # without the steps that end an episode
        for state, action in np.ndindex(shape):
            for probability, after, reward, has_ended in env.P[state][action]:
                self.rewards[state, action] += probability * reward
                self.going_on[state, action, after] += probability * (not has_ended)

    def game(self) -> mfg_envs.EnvGame:
        """The game as a user would write it, which has no table."""
        cost = self.cost
        cells = self.cells

        def reward(t, features, actions, rewards, crowd, population):
            shares = np.bincount(crowd.states[0][:, 0].astype(int), crowd.weights[0], cells[-1] + 1)
            return rewards - cost * shares[features[:, 0].astype(int)]

        return mfg_envs.EnvGame(
            self.make_env,
            horizon=self.horizon,
            features=lambda env, observation: [cells[observation]],
            reward=reward,
        )

    def _table(self, strategy: Any) -> np.ndarray:
        """A strategy's probabilities (T, X, A). A stochastic one's are read from its network."""
        n_states, n_actions = self.rewards.shape
        if isinstance(strategy, oracles.Network):  # the uniform policy
            return np.full((self.horizon, n_states, n_actions), 1 / n_actions)
        times, states = np.divmod(np.arange(self.horizon * n_states), n_states)
        batch = {"observation": states, "time": time_features(times, self.horizon)}
        policy = getattr(strategy, "policy", None)
        if policy is None:  # the planner's
            table = strategy.probabilities(times, states[:, None])
        elif policy.temperature:
            table = (action_scores(policy.module, batch) / policy.temperature).softmax(1).numpy()
        elif policy.is_greedy:
            table = np.eye(n_actions)[policy.predict(batch)[0]]
        else:
            tensors, _ = policy.module.obs_to_tensor(batch)
            table = policy.module.get_distribution(tensors).distribution.probs.detach().numpy()
        return table.reshape(self.horizon, n_states, n_actions)

    def arrivals(self, strategies: Iterable[Any]) -> list[float]:
        """For each greedy network among the `strategies`, the chance that its episode ends."""
        shares = []
        for strategy in strategies:
            if getattr(getattr(strategy, "policy", None), "is_greedy", False):
                states = self.initial
                for policy in self._table(strategy):
                    states = np.tensordot(states[:, None] * policy, self.going_on)
                shares.append(float(1 - states.sum()))
        return shares

    def true_regret(self, result: egta.Result) -> float:
        """By the forward equation and backward induction."""
        return self.regret_of(result.policy[0])

    def regret_of(self, mixture: oracles.Mixture) -> float:
        occupancy = np.zeros((self.horizon, *self.rewards.shape))
        for strategy, weight in zip(mixture.strategies, mixture.weights, strict=True):
            states = weight * self.initial
            for t, policy in enumerate(self._table(strategy) if weight else ()):
                occupancy[t] += states[:, None] * policy
                states = np.tensordot(states[:, None] * policy, self.going_on)
        best = np.zeros(len(self.initial))
        value = 0.0
        for flows in occupancy[::-1]:
            shares = np.bincount(self.cells, flows.sum(axis=1))[self.cells]
            rewards = self.rewards - self.cost * shares[:, None]
            best = (rewards + self.going_on @ best).max(axis=1)
            value += (flows * rewards).sum()
        return float(self.initial @ best - value)


def mountain_car(horizon: int = 200, cost: float = 0.2) -> mfg_envs.EnvGame:
    """A step costs `cost` times the density of the cars at the same place."""

    def reward(t, features, actions, rewards, crowd, population):
        return rewards - cost * crowd.density(features, 0.1, coordinates=[0])

    return mfg_envs.EnvGame("MountainCar-v0", horizon=horizon, reward=reward)


def acrobot(horizon: int = 200, cost: float = 0.5) -> mfg_envs.EnvGame:
    """A step costs `cost` times the density of the players whose first link has the same angle."""

    def reward(t, features, actions, rewards, crowd, population):
        return rewards - cost * crowd.density(features, 0.2, period=2 * np.pi)

    return mfg_envs.EnvGame(
        "Acrobot-v1",
        horizon=horizon,
        features=lambda env, observation: [np.arctan2(observation[1], observation[0])],
        reward=reward,
    )


class GridGame:
    """A control task whose features are its state: a position and a velocity."""

    game: Callable[[], mfg_envs.EnvGame]
    axes: tuple[np.ndarray, np.ndarray]
    actions: np.ndarray

    def step(self, x: np.ndarray, v: np.ndarray, action: Any) -> tuple[np.ndarray, ...]:
        """The next position and velocity, the env's reward, and whether the episode goes on."""
        raise NotImplementedError

    def crowding(self, crowd: mfg_envs.Crowd, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _q(self, x: np.ndarray, v: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Q-values (A, ...) without the crowding, given the next `values` on the grid."""
        q = []
        for action in self.actions:
            *after, rewards, goes_on = self.step(x, v, action)
            places = [(z - a[0]) / (a[1] - a[0]) for z, a in zip(after, self.axes, strict=True)]
            q.append(rewards + goes_on * map_coordinates(values, places, order=1, mode="nearest"))
        return np.array(q)

    def true_regret(self, result: egta.Result) -> float:
        """What the grid's optimal policy gains under the true dynamics, from the same starts."""
        played = egta.rollout(result, PLAYERS, seed=10**6)
        horizon = played.rewards.shape[1]
        grid = np.meshgrid(*self.axes, indexing="ij")
        values = [np.zeros_like(grid[0])]
        for t in reversed(range(horizon)):
            crowding = self.crowding(played.crowd(t), self.axes[0])[:, None]
            values.insert(0, self._q(*grid, values[0]).max(axis=0) - crowding)
        x, v = played.states[0, 0].T
        returns, playing = np.zeros(len(x)), np.ones(len(x))
        for t in range(horizon):
            actions = self.actions[self._q(x, v, values[t + 1]).argmax(axis=0)]
            crowding = self.crowding(played.crowd(t), x)
            x, v, rewards, goes_on = self.step(x, v, actions)
            returns += playing * (rewards - crowding)
            playing *= goes_on
        return float(returns.mean() - played.rewards[0].sum(axis=0).mean())


class MountainCar(GridGame):
    game = staticmethod(mountain_car)
    axes = np.linspace(-1.2, 0.6, 361), np.linspace(-0.07, 0.07, 281)
    actions = np.array([-1, 0, 1])

    def step(self, x, v, action):
        v = (v + 0.001 * action - 0.0025 * np.cos(3 * x)).clip(-0.07, 0.07)
        x = (x + v).clip(-1.2, 0.6)
        v = np.where((x == -1.2) & (v < 0), 0, v)
        return x, v, -np.ones_like(x), ~((x >= 0.5) & (v >= 0))

    def crowding(self, crowd, x):
        return 0.2 * crowd.density(x, 0.1, coordinates=[0])


class Pendulum(GridGame):
    game = staticmethod(pendulums.make)
    axes = np.linspace(-np.pi, np.pi, 301), np.linspace(-8, 8, 241)
    actions = np.linspace(-2, 2, 11)

    def step(self, x, v, action):
        rewards = -(x**2 + 0.1 * v**2 + 0.001 * action**2)
        v = (v + 0.05 * (15 * np.sin(x) + 3 * action)).clip(-8, 8)
        return (x + 0.05 * v + np.pi) % (2 * np.pi) - np.pi, v, rewards, True

    def crowding(self, crowd, x):
        return crowd.density(x, 0.2, period=2 * np.pi, coordinates=[0])


def mean_return(game: mfg_envs.EnvGame, policy: Any, mean_field: Any, players: int) -> float:
    """What a policy earns against a frozen mean field, on fixed seeds."""
    envs = gymnasium.make_vec("mfg_envs/Game-v0", players, game=game, mean_field=mean_field)
    observations, _ = envs.reset(seed=10**6)
    state, total, playing = None, 0.0, np.ones(players, dtype=bool)
    while playing.any():
        actions, state = policy.predict(observations, state)
        observations, rewards, has_ended, _, _ = envs.step(actions)
        total += rewards @ playing
        playing &= ~has_ended
    return float(total / players)


class SearchedGame:
    """A game without a known truth. Three methods look for a deviation, with large budgets."""

    def __init__(self, make: Callable[[], mfg_envs.EnvGame]) -> None:
        self.game = make

    def true_regret(self, result: egta.Result) -> float:
        game = self.game()
        played = egta.rollout(result, PLAYERS // 2, seed=10**6)
        searchers = [
            oracles.make_oracle("planner", states=6000),
            oracles.make_oracle("ppo", steps=150_000),
            oracles.make_oracle("dqn", steps=100_000),
        ]
        policies = [oracle.best_response(game, played).policy for oracle in searchers]
        policies += [result.policy[0].strategies[-1], result.agent()]
        values = [mean_return(game, policy, played, PLAYERS // 4) for policy in policies]
        return max(values) - values[-1]


def truth_of(name: str) -> TableGame | GridGame | SearchedGame:
    """The game of this name, with its `true_regret`."""
    if name in ENVS:
        return TableGame(name)
    others = {"acrobot": SearchedGame(acrobot)}
    return (others | {"mountain car": MountainCar(), "pendulum": Pendulum()})[name]
