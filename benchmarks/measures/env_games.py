"""Gymnasium envs as games. The toy-text ones are scored from their transition table `P`."""

import time
from typing import Any

import gymnasium
import numpy as np

import egta
import mfg_envs
import oracles
from benchmarks.measures import solving
from examples import pendulums, t_maze
from mfg_envs.core.spaces import time_features

ENVS = {
    "lake 4x4": ("FrozenLake-v1", {}, 30, 0.1),
    "lake 8x8": ("FrozenLake8x8-v1", {"is_slippery": False}, 25, 0.1),
    "taxi": ("Taxi-v4", {}, 30, 10.0),
}


def _lava_gap() -> gymnasium.Env:
    from minigrid.wrappers import ImgObsWrapper

    return ImgObsWrapper(gymnasium.make("MiniGrid-LavaGapS5-v0"))


BARE_ENVS = {
    "lake": lambda: gymnasium.make("FrozenLake-v1"),
    "pendulums": lambda: gymnasium.make("Pendulum-v1"),
    "lava_gap": _lava_gap,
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
        policy = strategy.policy
        if policy._is_greedy:
            table = np.eye(n_actions)[policy.predict(batch)[0]]
        else:
            tensors, _ = policy.module.obs_to_tensor(batch)
            table = policy.module.get_distribution(tensors).distribution.probs.detach().numpy()
        return table.reshape(self.horizon, n_states, n_actions)

    def true_regret(self, mixture: oracles.Mixture) -> float:
        """By the forward equation and backward induction."""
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


def solve(game: str, seed: int, horizon: int | None = None, **arguments: Any) -> dict[str, Any]:
    """A run's true regret at its start and its end, its estimates, and its costs."""
    tables = TableGame(game, horizon)
    results: list[egta.Result] = []
    run = solving.solver_of(tables.game(), seed=seed, callback=results.append, **arguments)
    result, seconds = solving.timed(run)
    last = result.history[-1]
    return {
        "true_regrets": [tables.true_regret(each.policy[0]) for each in results],
        "estimates": [row["regret"] for row in result.history],
        "seconds": seconds,
        **{key: last[key] for key in ("regret_low", "regret_high", "env_steps", "simulator_steps")},
    }


def memory(seed: int, **arguments: Any) -> dict[str, Any]:
    """What a solution of the T-maze earns, as a share of the optimum."""
    result = solving.solver_of(t_maze.make(cost=0.4), seed=seed, **arguments)()
    earned = egta.rollout(result, 4000).rewards.sum(axis=1).mean()
    return {"share": float(earned / (1 - 0.4 / 2))}


def step_cost(example: str, steps: int, num_envs: int = 125) -> dict[str, Any]:
    """The seconds of a step as an oracle takes it, and in `SyncVectorEnv` with the bare env."""
    game = mfg_envs.make_game(f"examples.{example}:make")
    ours = oracles.BatchedVecEnv(
        gymnasium.make_vec("mfg_envs/Game-v0", num_envs=num_envs, game=game), centre_rewards=True
    )

    def bare_env() -> gymnasium.Env:
        return gymnasium.wrappers.TimeLimit(BARE_ENVS[example](), game.horizon)

    bare = gymnasium.vector.SyncVectorEnv(
        [bare_env] * num_envs,
    )
    bare.action_space.seed(0)
    actions = [bare.action_space.sample() for _ in range(steps)]
    seconds: dict[str, list[float]] = {"ours": [], "bare": []}
    for envs in (ours, bare):
        envs.reset()
    for _ in range(5):  # in turns, since the machine's speed drifts
        for name, envs in (("ours", ours), ("bare", bare)):
            start = time.perf_counter()
            for batch in actions:
                envs.step(batch)
            seconds[name].append((time.perf_counter() - start) / (steps * num_envs))
    return {name: float(np.median(times)) for name, times in seconds.items()}


class Slow(gymnasium.Wrapper):
    """Burns a millisecond of CPU time at each step."""

    def step(self, action):
        deadline = time.process_time() + 1e-3
        while time.process_time() < deadline:
            pass
        return super().step(action)


def with_workers(game: str, **arguments: Any) -> dict[str, Any]:
    """The seconds of one run with one worker and with two, and whether the two rows agree."""
    if game == "slow lake":
        made = mfg_envs.EnvGame(lambda: Slow(gymnasium.make("FrozenLake-v1")), horizon=30)
    else:
        made = mfg_envs.make_game(game)
    oracles.make_oracle("ppo")  # loads torch, so that neither run has to
    runs = [solving.timed(solving.solver_of(made, workers=count, **arguments)) for count in (1, 2)]
    regrets = [[row["regret"] for row in result.history] for result, _ in runs]
    return {"one": runs[0][1], "two": runs[1][1], "agree": regrets[0] == regrets[1]}


def scaling(players: int, horizon: int, factor: int) -> dict[str, Any]:
    """The seconds of a short run on the pendulums, and with more players or a longer horizon."""

    def seconds(players: int, horizon: int) -> float:
        run = solving.solver_of(
            pendulums.make(horizon),
            oracle="ppo",
            oracle_options={"steps": 50 * horizon},
            sampling={"players": players, "planner": False},
            iterations=2,
        )
        return solving.timed(run)[1]

    seconds(8, 2)  # loads torch
    return {
        "base": seconds(players, horizon),
        "more_players": seconds(factor * players, horizon),
        "longer_horizon": seconds(players, factor * horizon),
    }
