"""Gymnasium's FrozenLake, on which players get in each other's way.

mfg-egta train --game examples.lake:make
"""

import gymnasium
import numpy as np

import mfg_envs


def make(map_name="4x4", is_slippery=True, horizon=30, cost=0.1):
    """A step costs `cost` times the share of all players who are in the same cell."""

    def make_env():
        return gymnasium.make("FrozenLake-v1", map_name=map_name, is_slippery=is_slippery)

    side = make_env().unwrapped.ncol

    def cells(features):
        return (features @ [1, side]).astype(int)

    def reward(t, features, actions, rewards, crowd, population):
        shares = np.bincount(cells(crowd.states[0]), crowd.weights[0], side * side)
        return rewards - cost * shares[cells(features)]

    return mfg_envs.EnvGame(
        make_env,
        horizon=horizon,
        features=lambda env, observation: [observation % side, observation // side],
        reward=reward,
        state_names=["column", "row"],
        action_names=["left", "down", "right", "up"],
    )
