"""Gymnasium's Pendulum, in which all want to be upright, and nobody likes a crowded angle.

mfg-egta train --game examples.pendulums:make
"""

import numpy as np

import mfg_envs


def make(horizon=100, cost=1.0):
    """A step costs `cost` times the density of the players at the same angle."""

    def features(env, observation):
        cosine, sine, speed = observation
        return [np.arctan2(sine, cosine), speed]

    def reward(t, features, actions, rewards, crowd, population):
        density = crowd.density(features, 0.2, period=2 * np.pi, coordinates=[0])
        return rewards - cost * density

    return mfg_envs.EnvGame(
        "Pendulum-v1",
        horizon=horizon,
        features=features,
        reward=reward,
        outcomes=lambda t, crowd: {"height": crowd.weights[0] @ np.cos(crowd.states[0][:, 0])},
        state_names=["angle", "speed"],
        action_names=["torque"],
    )
