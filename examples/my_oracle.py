"""Tabular Q-learning, as a custom oracle: mfg-egta train --oracle examples.my_oracle:MyOracle"""

import gymnasium
import numpy as np

from mfg_envs import Game, MeanField
from oracles import Reply


class MyOracle:
    """Plays at random in the batched env, then fits Q backwards in time to what it saw."""

    def __init__(self, episodes: int = 20_000) -> None:
        self.episodes = episodes

    def best_response(
        self, game: Game, mean_field: MeanField, population: int = 0, seed: int = 0
    ) -> Reply:
        options = {"game": game, "mean_field": mean_field, "population": population}
        envs = gymnasium.make_vec("mfg_envs/Game-v0", num_envs=self.episodes, **options)
        envs.action_space.seed(seed + 1)
        _, info = envs.reset(seed=seed)
        steps = []
        for _ in range(game.horizon):
            states, actions = info["state"], envs.action_space.sample()
            _, rewards, _, _, info = envs.step(actions)
            steps.append((states, actions, rewards, info["state"]))

        q = np.zeros((game.horizon + 1, game.n_states, game.n_actions))
        for t, (states, actions, rewards, following) in reversed(list(enumerate(steps))):
            visits = np.zeros_like(q[t])
            np.add.at(visits, (states, actions), 1)
            np.add.at(q[t], (states, actions), rewards + q[t + 1].max(axis=1)[following])
            q[t] /= np.maximum(visits, 1)
        policy = np.eye(game.n_actions)[q[:-1].argmax(axis=2)]  # (T, X, A)
        return Reply(policy, env_steps=self.episodes * game.horizon)
