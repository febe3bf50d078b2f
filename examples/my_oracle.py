"""Tabular Q-learning, as a custom oracle: mfg-egta train --oracle examples.my_oracle:MyOracle"""

import numpy as np

from oracles import Reply, Request, Responder


class MyOracle(Responder):
    """Plays at random in the batched env, then fits Q backwards in time to what it saw."""

    def __init__(self, episodes: int = 20_000) -> None:
        self.episodes = episodes

    def respond(self, request: Request) -> Reply:
        game = request.game
        envs = request.make_envs(self.episodes)
        envs.action_space.seed(request.seed + 1)
        _, info = envs.reset(seed=request.seed)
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
