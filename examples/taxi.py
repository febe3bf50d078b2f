"""Gymnasium's Taxi, in a town whose streets are congested.

mfg-egta train --game examples.taxi:make --oracle planner
"""

import numpy as np

import mfg_envs

SIDE = 5


def make(horizon=30, cost=10.0):
    """A step costs `cost` times the share of all taxis that are in the same cell."""

    def features(env, observation):
        row, column, _passenger, _destination = env.unwrapped.decode(observation)
        return [column, row]

    def cells(features):
        return (features @ [1, SIDE]).astype(int)

    def reward(t, features, actions, rewards, crowd, population):
        shares = np.bincount(cells(crowd.states[0]), crowd.weights[0], SIDE * SIDE)
        return rewards - cost * shares[cells(features)]

    return mfg_envs.EnvGame(
        "Taxi-v4",
        horizon=horizon,
        features=features,
        reward=reward,
        state_names=["column", "row"],
        action_names=["south", "north", "east", "west", "pick up", "drop off"],
    )
